#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <vector>

#include "memory/mapping.h"
#include "memory/slab.h"

namespace millrace {

// One mapping, cut into runs of pages. A run is either a slab or one large buffer.
class Chunk {
 public:
  struct Run {
    uint32_t first_page;
    Slab* slab;  // Null for a large buffer.
  };

  Chunk(std::shared_ptr<Mapping> mapping, size_t page_size, uint32_t pages);

  const std::shared_ptr<Mapping>& mapping() const { return mapping_; }
  size_t page_size() const { return page_size_; }
  bool empty() const { return free_pages_ == pages_.size(); }
  bool full() const { return free_pages_ == 0; }

  // Takes the lowest `count` adjacent free pages and returns the first.
  std::optional<uint32_t> TakeRun(uint32_t count);
  // Makes the run a slab, which the chunk owns until the run is put back.
  void AttachSlab(uint32_t first_page, std::unique_ptr<Slab> slab);
  void PutRun(uint32_t first_page);
  // The run that holds the byte at `offset`, if any does.
  std::optional<Run> RunAt(size_t offset) const;

  // Gives back the pages that have been free since the previous call, or with `all` every free
  // page. Returns whether free pages are still resident.
  bool DiscardIdle(bool all);

 private:
  enum class State : uint8_t { kDiscarded, kIdle, kJustFreed, kTaken };
  struct Page {
    State state = State::kDiscarded;
    uint32_t first = 0;   // The first page of this page's run.
    uint32_t length = 0;  // The run's length. Like `slab`, set only on its first page.
    std::unique_ptr<Slab> slab;
  };

  void DiscardAround(size_t first, size_t end);

  std::shared_ptr<Mapping> mapping_;
  size_t page_size_;
  std::vector<Page> pages_;
  uint32_t free_pages_;
  // No page below `first_free_` is free, and no free stretch is longer than `longest_free_`.
  uint32_t first_free_ = 0;
  uint32_t longest_free_;
};

}  // namespace millrace
