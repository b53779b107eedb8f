#pragma once

#include <cstddef>
#include <cstdint>
#include <deque>
#include <memory>
#include <optional>
#include <set>
#include <vector>

#include "memory/chunk.h"
#include "memory/size_classes.h"

namespace millrace {

struct ArenaConfig {
  uint32_t page_size;  // A power of two, 4096 or more.
  uint32_t max_order;  // A chunk is page_size << max_order bytes, 1 GiB at most.
  uint32_t alignment;  // A power of two, no larger than a page.
  uint64_t max_memory;

  bool IsValid() const;
};

// Where a buffer's bytes lie.
struct Block {
  uint32_t chunk;
  uint32_t offset;
};

// One thread's pool. Small buffers are slots of slabs, larger ones are runs of pages, and those
// above the chunk size get a mapping to themselves. Not thread-safe.
class Arena {
 public:
  static constexpr size_t kMaxBufferSize = INT32_MAX;
  // Empty chunks that stay resident, so that a load that rises and falls does not fault pages in.
  static constexpr size_t kKeptEmptyChunks = 2;
  // Mappings whose pages were given back but whose address range is kept. A dropped mapping is
  // only unmapped by a finalizer, and finalizers never run in a loop that does not yield.
  static constexpr size_t kSpareMappings = 8;

  explicit Arena(const ArenaConfig& config);

  const std::vector<SizeClass>& size_classes() const { return classes_; }
  uint64_t reserved_bytes() const { return reserved_bytes_; }
  size_t chunk_count() const { return reserved_chunks_; }

  // Fills `out` with up to `wanted` slots and returns how many; 0 means out of memory. A new
  // chunk is mapped only for the first slot, never to complete the batch.
  size_t AllocateSlots(uint32_t size_class, Block* out, size_t wanted);
  // Whole pages for `size` bytes, 1 to kMaxBufferSize. Empty when out of memory.
  std::optional<Block> AllocatePages(size_t size);
  // Returns false, and changes nothing, unless `block` is allocated.
  bool Free(Block block);

  // Returns to the system the memory that has been free since the previous sweep. The result says
  // whether another sweep could release more.
  bool Sweep() { return ReturnIdle(false); }
  // Gives back everything that is free.
  void Trim() { ReturnIdle(true); }

  // Null unless `chunk` is a current id.
  std::shared_ptr<Mapping> MappingOf(uint32_t chunk) const;
  // Returns the ids of the chunks that were dropped since the last call. An id is reused only after
  // it has been returned here.
  std::vector<uint32_t> TakeDroppedChunks();

 private:
  struct Entry {
    std::unique_ptr<Chunk> chunk;
    size_t reserved = 0;  // 0 while it is a spare.
  };

  size_t chunk_size() const { return size_t{config_.page_size} << config_.max_order; }
  std::optional<Block> TakeRun(uint32_t pages, bool may_map);
  void PutRun(uint32_t id, uint32_t first_page);
  std::optional<uint32_t> Reserve(size_t bytes);
  std::optional<uint32_t> FindOrCreateMapping(size_t length);
  void Retire(uint32_t id);
  void DropOldestSpare();
  bool ReturnIdle(bool all);
  bool AddSlab(uint32_t size_class, bool may_map);
  void Link(Slab* slab);
  void Unlink(Slab* slab);

  const ArenaConfig config_;
  const std::vector<SizeClass> classes_;
  std::vector<Slab*> slabs_with_room_;  // The head of a list for each size class.
  std::vector<Entry> entries_;
  // Ordered, so that buffers gather in the lowest chunks and the others can drain.
  std::set<uint32_t> chunks_with_room_;
  std::set<uint32_t> empty_chunks_;
  std::deque<uint32_t> spares_;
  std::vector<uint32_t> dropped_ids_;
  std::vector<uint32_t> free_ids_;
  uint64_t reserved_bytes_ = 0;
  size_t reserved_chunks_ = 0;
};

}  // namespace millrace
