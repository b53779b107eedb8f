#pragma once

#include <algorithm>

#include "codec/bytes.h"

namespace millrace {

// The hash table of the fast compressors: the last position of each sequence of `kBytes` bytes.
// Clearing it is much of the work for a short input, so the part in use depends on the input's
// size.
template <int kBytes>
class RecentPositions {
 public:
  RecentPositions(const uint8_t* in, size_t size) : in_(in) {
    while (bits_ < kMaxBits && size_t{1} << bits_ < 2 * size) bits_++;
    std::fill_n(slots_, size_t{1} << bits_, uint16_t{0});
  }

  // Notes `at`, where 8 bytes must be readable. Returns the low 16 bits of the position that it
  // replaces.
  size_t Exchange(size_t at) {
    uint16_t& slot = slots_[Hash(in_ + at)];
    const size_t previous = slot;
    slot = static_cast<uint16_t>(at);
    return previous;
  }

 private:
  static constexpr int kMaxBits = 14;

  size_t Hash(const uint8_t* at) const {
    if (kBytes == 4) return Load<uint32_t>(at) * 0x9E3779B1u >> (32 - bits_);
    return Load<uint64_t>(at) * (0x9E3779B97F4A7C15u << (64 - 8 * kBytes)) >> (64 - bits_);
  }

  const uint8_t* in_;
  int bits_ = 8;
  uint16_t slots_[size_t{1} << kMaxBits];
};

// How many bytes to skip after a miss, when the last `unmatched` bytes have had no match. The
// stride grows, to pass incompressible data quickly. It resets every 2 KiB, because long strides
// record too few positions to find matches when the data changes.
inline size_t StrideAfter(size_t unmatched) { return 1 + unmatched % 2048 / 64; }

}  // namespace millrace
