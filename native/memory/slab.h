#pragma once

#include <cstdint>
#include <vector>

namespace millrace {

// Which slots of one run of pages are taken. The record is kept outside the pages, where a stray
// write from JavaScript cannot reach it.
class Slab {
 public:
  Slab(uint32_t class_index, uint32_t slot_size, uint32_t slots)
      : size_class(class_index),
        slot_size_(slot_size),
        slots_(slots),
        taken_bits_((slots + 63) / 64) {}

  bool full() const { return taken_ == slots_; }
  bool empty() const { return taken_ == 0; }

  // Takes the lowest free slot and returns its offset in the slab. The slab must not be full.
  uint32_t Take() {
    while (~taken_bits_[first_open_word_] == 0) first_open_word_++;
    uint64_t& word = taken_bits_[first_open_word_];
    const uint32_t bit = __builtin_ctzll(~word);
    word |= uint64_t{1} << bit;
    taken_++;
    return (first_open_word_ * 64 + bit) * slot_size_;
  }

  // Returns false, and changes nothing, unless `offset` is the start of a taken slot.
  bool Put(uint32_t offset) {
    const uint32_t slot = offset / slot_size_;
    if (offset % slot_size_ != 0 || slot >= slots_) return false;
    const uint64_t bit = uint64_t{1} << (slot % 64);
    if ((taken_bits_[slot / 64] & bit) == 0) return false;
    taken_bits_[slot / 64] &= ~bit;
    if (slot / 64 < first_open_word_) first_open_word_ = slot / 64;
    taken_--;
    return true;
  }

  // The arena's bookkeeping: where the slab lies, and its links among the slabs with room.
  const uint32_t size_class;
  uint32_t chunk = 0;
  uint32_t offset = 0;
  Slab* previous = nullptr;
  Slab* next = nullptr;

 private:
  const uint32_t slot_size_;
  const uint32_t slots_;
  uint32_t taken_ = 0;
  uint32_t first_open_word_ = 0;
  std::vector<uint64_t> taken_bits_;
};

}  // namespace millrace
