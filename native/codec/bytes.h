#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "The codecs load words as little-endian");

// Unaligned access to bytes, shared by the checksums and the compressors.
namespace millrace {

template <typename Word>
inline Word Load(const uint8_t* at) {
  Word word;
  std::memcpy(&word, at, sizeof word);
  return word;
}

template <typename Word>
inline void Store(uint8_t* at, Word word) {
  std::memcpy(at, &word, sizeof word);
}

// How many bytes from `at`, stopping at `end`, equal those from `earlier`.
inline size_t CommonLength(const uint8_t* earlier, const uint8_t* at, const uint8_t* end) {
  const size_t most = static_cast<size_t>(end - at);
  size_t length = 0;
  for (; length + 8 <= most; length += 8) {
    const uint64_t difference = Load<uint64_t>(earlier + length) ^ Load<uint64_t>(at + length);
    if (difference != 0) return length + (static_cast<unsigned>(__builtin_ctzll(difference)) >> 3);
  }
  while (length < most && earlier[length] == at[length]) length++;
  return length;
}

}  // namespace millrace
