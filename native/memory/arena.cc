#include "memory/arena.h"

#include <algorithm>
#include <utility>

namespace millrace {
namespace {

bool IsPowerOfTwo(size_t value) { return value != 0 && (value & (value - 1)) == 0; }

// A power of two up to 16 MiB, or a multiple of that. V8 can pin only ArrayBuffers of these
// lengths (see lib/buffer/memory.ts), and few distinct lengths make a spare likely to fit. The
// excess is address space that is never touched.
size_t MappingLength(size_t bytes) {
  constexpr size_t kStep = size_t{16} << 20;
  if (bytes >= kStep) return RoundUp(bytes, kStep);
  size_t length = 4096;
  while (length < bytes) length *= 2;
  return length;
}

}  // namespace

bool ArenaConfig::IsValid() const {
  return IsPowerOfTwo(page_size) && page_size >= 4096 && max_order <= 14 &&
         (uint64_t{page_size} << max_order) <= (uint64_t{1} << 30) && IsPowerOfTwo(alignment) &&
         alignment <= page_size;
}

Arena::Arena(const ArenaConfig& config)
    : config_(config),
      classes_(MakeSizeClasses(config.page_size, 1u << config.max_order, config.alignment)),
      slabs_with_room_(classes_.size()) {}

size_t Arena::AllocateSlots(uint32_t size_class, Block* out, size_t wanted) {
  size_t count = 0;
  while (count < wanted) {
    if (slabs_with_room_[size_class] == nullptr && !AddSlab(size_class, count == 0)) break;
    Slab* slab = slabs_with_room_[size_class];
    out[count++] = {slab->chunk, slab->offset + slab->Take()};
    if (slab->full()) Unlink(slab);
  }
  return count;
}

std::optional<Block> Arena::AllocatePages(size_t size) {
  const size_t bytes = RoundUp(size, config_.page_size);
  if (bytes <= chunk_size()) return TakeRun(static_cast<uint32_t>(bytes / config_.page_size), true);
  const auto id = Reserve(bytes);
  if (!id) return std::nullopt;
  entries_[*id].chunk->TakeRun(1);
  return Block{*id, 0};
}

bool Arena::Free(Block block) {
  if (block.chunk >= entries_.size() || entries_[block.chunk].reserved == 0) return false;
  const Chunk& chunk = *entries_[block.chunk].chunk;
  const auto run = chunk.RunAt(block.offset);
  if (!run) return false;

  if (Slab* slab = run->slab) {
    const bool was_full = slab->full();
    if (!slab->Put(block.offset - slab->offset)) return false;
    if (was_full) Link(slab);
    if (!slab->empty()) return true;
    Unlink(slab);
  } else if (block.offset != run->first_page * chunk.page_size()) {
    return false;
  }
  PutRun(block.chunk, run->first_page);
  return true;
}

std::shared_ptr<Mapping> Arena::MappingOf(uint32_t chunk) const {
  if (chunk >= entries_.size() || !entries_[chunk].chunk) return nullptr;
  return entries_[chunk].chunk->mapping();
}

std::vector<uint32_t> Arena::TakeDroppedChunks() {
  free_ids_.insert(free_ids_.end(), dropped_ids_.begin(), dropped_ids_.end());
  return std::exchange(dropped_ids_, {});
}

std::optional<Block> Arena::TakeRun(uint32_t pages, bool may_map) {
  const auto take_from = [&](uint32_t id) -> std::optional<Block> {
    Chunk& chunk = *entries_[id].chunk;
    const auto page = chunk.TakeRun(pages);
    if (!page) return std::nullopt;
    empty_chunks_.erase(id);
    if (chunk.full()) chunks_with_room_.erase(id);
    return Block{id, *page * config_.page_size};
  };
  for (const uint32_t id : chunks_with_room_) {
    if (const auto block = take_from(id)) return block;
  }
  const auto id = may_map ? Reserve(chunk_size()) : std::nullopt;
  if (!id) return std::nullopt;
  chunks_with_room_.insert(*id);
  return take_from(*id);
}

void Arena::PutRun(uint32_t id, uint32_t first_page) {
  Chunk& chunk = *entries_[id].chunk;
  chunk.PutRun(first_page);
  if (entries_[id].reserved > chunk_size()) return Retire(id);
  chunks_with_room_.insert(id);
  if (!chunk.empty()) return;
  empty_chunks_.insert(id);
  if (empty_chunks_.size() > kKeptEmptyChunks) Retire(*empty_chunks_.rbegin());
}

std::optional<uint32_t> Arena::Reserve(size_t bytes) {
  const uint64_t in_use = reserved_bytes_ - empty_chunks_.size() * chunk_size();
  if (in_use + bytes > config_.max_memory) return std::nullopt;
  const auto id = FindOrCreateMapping(MappingLength(bytes));
  if (!id) return std::nullopt;
  while (reserved_bytes_ + bytes > config_.max_memory) Retire(*empty_chunks_.rbegin());
  entries_[*id].reserved = bytes;
  reserved_bytes_ += bytes;
  reserved_chunks_++;
  return id;
}

std::optional<uint32_t> Arena::FindOrCreateMapping(size_t length) {
  const auto spare = std::find_if(spares_.begin(), spares_.end(), [&](uint32_t id) {
    return entries_[id].chunk->mapping()->length() == length;
  });
  if (spare != spares_.end()) {
    const uint32_t id = *spare;
    spares_.erase(spare);
    return id;
  }

  auto mapping = Mapping::Create(length, config_.page_size);
  if (!mapping) return std::nullopt;
  // A mapping for one huge buffer is a chunk of a single page.
  auto chunk =
      length > chunk_size()
          ? std::make_unique<Chunk>(std::move(mapping), length, 1)
          : std::make_unique<Chunk>(std::move(mapping), config_.page_size, 1u << config_.max_order);
  if (free_ids_.empty()) {
    entries_.emplace_back();
    free_ids_.push_back(static_cast<uint32_t>(entries_.size() - 1));
  }
  const uint32_t id = free_ids_.back();
  free_ids_.pop_back();
  entries_[id].chunk = std::move(chunk);
  return id;
}

void Arena::Retire(uint32_t id) {
  Entry& entry = entries_[id];
  entry.chunk->DiscardIdle(true);
  reserved_bytes_ -= std::exchange(entry.reserved, 0);
  reserved_chunks_--;
  chunks_with_room_.erase(id);
  empty_chunks_.erase(id);
  spares_.push_back(id);
  if (spares_.size() > kSpareMappings) DropOldestSpare();
}

void Arena::DropOldestSpare() {
  entries_[spares_.front()].chunk.reset();
  dropped_ids_.push_back(spares_.front());
  spares_.pop_front();
}

bool Arena::ReturnIdle(bool all) {
  bool resident = false;
  const std::vector<uint32_t> ids(chunks_with_room_.begin(), chunks_with_room_.end());
  for (const uint32_t id : ids) {
    Chunk& chunk = *entries_[id].chunk;
    if (chunk.DiscardIdle(all)) {
      resident = true;
    } else if (chunk.empty()) {
      Retire(id);
    }
  }
  return resident;
}

bool Arena::AddSlab(uint32_t size_class, bool may_map) {
  const auto [slot_size, pages] = classes_[size_class];
  auto slab = std::make_unique<Slab>(size_class, slot_size, pages * config_.page_size / slot_size);
  const auto block = TakeRun(pages, may_map);
  if (!block) return false;
  slab->chunk = block->chunk;
  slab->offset = block->offset;
  Link(slab.get());
  entries_[block->chunk].chunk->AttachSlab(block->offset / config_.page_size, std::move(slab));
  return true;
}

void Arena::Link(Slab* slab) {
  Slab*& head = slabs_with_room_[slab->size_class];
  slab->previous = nullptr;
  slab->next = head;
  if (head != nullptr) head->previous = slab;
  head = slab;
}

void Arena::Unlink(Slab* slab) {
  (slab->previous != nullptr ? slab->previous->next : slabs_with_room_[slab->size_class]) =
      slab->next;
  if (slab->next != nullptr) slab->next->previous = slab->previous;
}

}  // namespace millrace
