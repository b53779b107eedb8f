#include <algorithm>
#include <iterator>
#include <vector>

#include "binding/arguments.h"
#include "binding/bindings.h"
#include "memory/arena.h"

namespace millrace {
namespace {

using Info = const Napi::CallbackInfo&;

constexpr size_t kMaxBatch = 512;

template <typename Items, typename ToNumber>
Napi::Array ToArray(Napi::Env env, const Items& items, ToNumber to_number) {
  auto array = Napi::Array::New(env);
  for (uint32_t i = 0; i < items.size(); i++) array.Set(i, to_number(items[i]));
  return array;
}

// The number of blocks in `count`, which the array must have room for at two words each.
size_t BlockCount(Span<int32_t> words, Napi::Value count) {
  return ToInteger(count, 0, static_cast<int64_t>(std::min(words.size / 2, kMaxBatch)));
}

void Describe(Block block, int32_t* words) {
  words[0] = static_cast<int32_t>(block.chunk);
  words[1] = static_cast<int32_t>(block.offset);
}

Napi::Value AllocateSlots(Arena& arena, Info info) {
  const auto last_class = static_cast<int64_t>(arena.size_classes().size()) - 1;
  const auto size_class = static_cast<uint32_t>(ToInteger(info[0], 0, last_class));
  const auto out = ToWords(info[1]);
  Block blocks[kMaxBatch];
  const size_t count = arena.AllocateSlots(size_class, blocks, BlockCount(out, info[2]));
  for (size_t i = 0; i < count; i++) Describe(blocks[i], out.data + 2 * i);
  return Number(info, count);
}

Napi::Value AllocatePages(Arena& arena, Info info) {
  const size_t size = ToInteger(info[0], 1, Arena::kMaxBufferSize);
  const auto out = ToWords(info[1]);
  if (out.size < 2) throw Napi::RangeError::New(info.Env(), "No room to describe the block");
  const auto block = arena.AllocatePages(size);
  if (block) Describe(*block, out.data);
  return Napi::Boolean::New(info.Env(), block.has_value());
}

void Free(Arena& arena, Info info) {
  const auto blocks = ToWords(info[0]);
  const size_t count = BlockCount(blocks, info[1]);
  for (size_t i = 0; i < count; i++) {
    const int32_t* words = blocks.data + 2 * i;
    if (!arena.Free({static_cast<uint32_t>(words[0]), static_cast<uint32_t>(words[1])})) {
      throw Napi::RangeError::New(info.Env(), "The block is not allocated");
    }
  }
}

Napi::Value ChunkMemory(Arena& arena, Info info) {
  const auto mapping = arena.MappingOf(static_cast<uint32_t>(ToInteger(info[0], 0, INT32_MAX)));
  if (!mapping) throw Napi::RangeError::New(info.Env(), "There is no such chunk");
  return ToArrayBuffer(info.Env(), mapping);
}

Napi::Value TakeDroppedChunks(Arena& arena, Info info) {
  const auto ids = arena.TakeDroppedChunks();
  if (ids.empty()) return info.Env().Undefined();
  return ToArray(info.Env(), ids, [](uint32_t id) { return id; });
}

Napi::Value CreateArena(Info info) {
  const auto field = [&](size_t i) {
    return static_cast<uint32_t>(ToInteger(info[i], 0, 1 << 30));
  };
  const ArenaConfig config{field(0), field(1), field(2),
                           static_cast<uint64_t>(ToInteger(info[3], 0, int64_t{1} << 53))};
  if (!config.IsValid()) throw Napi::RangeError::New(info.Env(), "Invalid arena settings");

  const auto arena = std::make_shared<Arena>(config);
  auto result = Napi::Object::New(info.Env());
  result.Set("slotSizes", ToArray(info.Env(), arena->size_classes(),
                                  [](SizeClass size_class) { return size_class.slot_size; }));
  Define(result, "allocateSlots", arena, AllocateSlots);
  Define(result, "allocatePages", arena, AllocatePages);
  Define(result, "free", arena, Free);
  Define(result, "chunkMemory", arena, ChunkMemory);
  Define(result, "takeDroppedChunks", arena, TakeDroppedChunks);
  Define(result, "trim", arena, [](Arena& self, Info) { self.Trim(); });
  Define(result, "sweep", arena,
         [](Arena& self, Info call) { return Napi::Boolean::New(call.Env(), self.Sweep()); });
  Define(result, "reservedBytes", arena,
         [](Arena& self, Info call) { return Number(call, self.reserved_bytes()); });
  Define(result, "chunkCount", arena,
         [](Arena& self, Info call) { return Number(call, self.chunk_count()); });
  return result;
}

}  // namespace

void ExportArena(Napi::Object exports) {
  exports.Set("createArena", Napi::Function::New(exports.Env(), CreateArena, "createArena"));
}

}  // namespace millrace
