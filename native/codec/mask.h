#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>

namespace millrace {

// XORs the bytes with a WebSocket masking key (RFC 6455, section 5.3), whose highest byte comes
// first. Returns whether all of the results are ASCII, which spares most text a check as UTF-8.
inline bool ApplyMask(uint8_t* bytes, size_t size, uint32_t key) {
  // Both processors that we build for have registers of this width.
  using Block = uint64_t __attribute__((vector_size(16)));
  uint8_t pattern[sizeof(Block)];
  for (size_t i = 0; i < sizeof pattern; i++) {
    pattern[i] = static_cast<uint8_t>(key >> (24 - 8 * (i % 4)));
  }
  Block mask;
  std::memcpy(&mask, pattern, sizeof mask);
  Block seen = {0, 0};
  size_t at = 0;
#pragma GCC unroll 4
  for (; at + sizeof(Block) <= size; at += sizeof(Block)) {
    Block block;
    std::memcpy(&block, bytes + at, sizeof block);
    block ^= mask;
    seen |= block;
    std::memcpy(bytes + at, &block, sizeof block);
  }
  uint64_t bits = seen[0] | seen[1];
  for (; at < size; at++) bits |= bytes[at] ^= pattern[at % 4];
  return (bits & 0x8080808080808080) == 0;
}

}  // namespace millrace
