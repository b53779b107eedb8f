// Reads its input as an arena's settings and a list of calls, valid or not, and checks each answer
// against a record of the blocks that are allocated.
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <iterator>
#include <map>
#include <utility>

#include "memory/arena.h"

namespace millrace {
namespace {

void Require(bool condition, const char* rule) {
  if (condition) return;
  fprintf(stderr, "Broken: %s\n", rule);
  abort();
}

class Input {
 public:
  Input(const uint8_t* data, size_t size) : at_(data), end_(data + size) {}

  bool empty() const { return at_ == end_; }
  uint32_t Byte() { return empty() ? 0 : *at_++; }
  uint32_t Word() {
    const uint32_t high = Byte();
    return high << 8 | Byte();
  }

 private:
  const uint8_t* at_;
  const uint8_t* end_;
};

class CheckedArena {
 public:
  explicit CheckedArena(const ArenaConfig& config) : config_(config), arena_(config) {}

  void Step(Input& input) {
    switch (input.Byte() % 8) {
      case 0:
      case 1:
        AllocateSlots(input);
        break;
      case 2: {
        const size_t size = 1 + size_t{input.Word()} * 8;
        if (const auto block = arena_.AllocatePages(size)) Record(*block, size);
        break;
      }
      case 3:
      case 4:
        FreeSome(input);
        break;
      case 5: {
        const uint32_t chunk = input.Byte();
        const uint32_t offset = input.Word();
        Free({chunk, offset << input.Byte() % 17});
        break;
      }
      case 6:
        input.Byte() % 4 == 0 ? arena_.Trim() : static_cast<void>(arena_.Sweep());
        break;
      default:
        for (const uint32_t id : arena_.TakeDroppedChunks()) {
          Require(!arena_.MappingOf(id), "a dropped chunk has no mapping");
        }
    }
    Require(arena_.reserved_bytes() <= config_.max_memory, "the limit holds");
  }

  void Finish() {
    while (!live_.empty()) Free(live_.begin()->first);
    Require(arena_.chunk_count() <= Arena::kKeptEmptyChunks, "few empty chunks are kept");
    arena_.Trim();
    Require(arena_.reserved_bytes() == 0, "a trim returns everything");
  }

 private:
  using Place = std::pair<uint32_t, uint32_t>;  // Chunk and offset.
  static constexpr uint8_t kMark = 0xa5;

  uint8_t* Address(Place place) const {
    return arena_.MappingOf(place.first)->data() + place.second;
  }

  void AllocateSlots(Input& input) {
    const auto& classes = arena_.size_classes();
    const auto size_class = static_cast<uint32_t>(input.Byte() % classes.size());
    Block blocks[64];
    const size_t count = arena_.AllocateSlots(size_class, blocks, input.Byte() % 65);
    for (size_t i = 0; i < count; i++) Record(blocks[i], classes[size_class].slot_size);
  }

  void Record(Block block, size_t size) {
    const auto mapping = arena_.MappingOf(block.chunk);
    Require(mapping && block.offset + size <= mapping->length(), "a block lies in its chunk");
    const auto [at, is_new] = live_.emplace(Place{block.chunk, block.offset}, size);
    Require(is_new && (at == live_.begin() || AreApart(*std::prev(at), *at)) &&
                (std::next(at) == live_.end() || AreApart(*at, *std::next(at))),
            "blocks do not overlap");
    uint8_t* address = Address(at->first);
    Require(reinterpret_cast<uintptr_t>(address) % config_.alignment == 0, "blocks are aligned");
    address[0] = address[size - 1] = kMark;
  }

  static bool AreApart(const std::pair<Place, size_t>& low, const std::pair<Place, size_t>& high) {
    return low.first.first != high.first.first ||
           low.first.second + low.second <= high.first.second;
  }

  void FreeSome(Input& input) {
    if (live_.empty()) return;
    auto at = std::next(live_.begin(), static_cast<ptrdiff_t>(input.Word() % live_.size()));
    for (uint32_t left = 1 + input.Byte(); left > 0 && at != live_.end(); left--) {
      Free((at++)->first);
    }
  }

  void Free(Place place) {
    const auto at = live_.find(place);
    const bool is_live = at != live_.end();
    if (is_live) {
      const uint8_t* address = Address(place);
      Require(address[0] == kMark && address[at->second - 1] == kMark, "a block keeps its bytes");
      live_.erase(at);
    }
    Require(arena_.Free({place.first, place.second}) == is_live, "only a live block can be freed");
  }

  const ArenaConfig config_;
  Arena arena_;
  std::map<Place, size_t> live_;  // To each block's size.
};

}  // namespace
}  // namespace millrace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  millrace::Input input(data, size);
  millrace::ArenaConfig config{};
  config.page_size = 4096u << input.Byte() % 3;
  config.max_order = input.Byte() % 7;
  config.alignment = 1u << input.Byte() % 13;
  config.max_memory = uint64_t{input.Byte()} << 16;
  millrace::CheckedArena arena(config);
  while (!input.empty()) arena.Step(input);
  arena.Finish();
  return 0;
}
