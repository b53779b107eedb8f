#include "memory/chunk.h"

#include <algorithm>
#include <utility>

namespace millrace {

Chunk::Chunk(std::shared_ptr<Mapping> mapping, size_t page_size, uint32_t pages)
    : mapping_(std::move(mapping)),
      page_size_(page_size),
      pages_(pages),
      free_pages_(pages),
      longest_free_(pages) {}

std::optional<uint32_t> Chunk::TakeRun(uint32_t count) {
  if (count > longest_free_) return std::nullopt;
  uint32_t start = first_free_;
  for (uint32_t at = start; at - start < count;) {
    if (at == pages_.size()) {
      longest_free_ = count - 1;
      return std::nullopt;
    }
    if (pages_[at].state != State::kTaken) {
      at++;
      continue;
    }
    const bool none_free_yet = at == first_free_;
    start = at += pages_[at].length;
    if (none_free_yet) first_free_ = at;
  }

  for (uint32_t at = start; at < start + count; at++) {
    pages_[at].state = State::kTaken;
    pages_[at].first = start;
  }
  pages_[start].length = count;
  if (start == first_free_) first_free_ += count;
  free_pages_ -= count;
  longest_free_ = std::min(longest_free_, free_pages_);
  return start;
}

void Chunk::AttachSlab(uint32_t first_page, std::unique_ptr<Slab> slab) {
  pages_[first_page].slab = std::move(slab);
}

void Chunk::PutRun(uint32_t first_page) {
  const uint32_t count = pages_[first_page].length;
  pages_[first_page].slab.reset();
  for (uint32_t at = first_page; at < first_page + count; at++) {
    pages_[at].state = State::kJustFreed;
  }
  first_free_ = std::min(first_free_, first_page);
  free_pages_ += count;
  longest_free_ = free_pages_;
}

std::optional<Chunk::Run> Chunk::RunAt(size_t offset) const {
  const size_t page = offset / page_size_;
  if (page >= pages_.size() || pages_[page].state != State::kTaken) return std::nullopt;
  const uint32_t first = pages_[page].first;
  return Run{first, pages_[first].slab.get()};
}

bool Chunk::DiscardIdle(bool all) {
  const auto is_due = [&](const Page& page) {
    return page.state == State::kIdle || (all && page.state == State::kJustFreed);
  };
  bool resident = false;
  for (size_t at = 0; at < pages_.size();) {
    const size_t start = at;
    while (at < pages_.size() && is_due(pages_[at])) pages_[at++].state = State::kDiscarded;
    if (at > start) {
      DiscardAround(start, at);
    } else if (Page& page = pages_[at++]; page.state == State::kJustFreed) {
      page.state = State::kIdle;
      resident = true;
    }
  }
  return resident;
}

// A system page may span several pool pages, and can only be released whole. Pool pages that were
// freed earlier are therefore still resident if they share a system page with this range.
void Chunk::DiscardAround(size_t first, size_t end) {
  while (first > 0 && pages_[first - 1].state == State::kDiscarded) first--;
  while (end < pages_.size() && pages_[end].state == State::kDiscarded) end++;
  mapping_->Discard(first * page_size_, (end - first) * page_size_);
}

}  // namespace millrace
