#pragma once

#include <cstddef>
#include <cstdint>

namespace millrace {

// Uses the processor's CRC instructions if it turns out to have them.
uint32_t Crc32c(const uint8_t* data, size_t size);
// The software fallback of Crc32c.
uint32_t Crc32cPortable(const uint8_t* data, size_t size);

uint32_t Adler32(const uint8_t* data, size_t size);

uint32_t Xxh32(const uint8_t* data, size_t size, uint32_t seed);

// XXH32 with seed 0 of data that comes in pieces. All zeros is the starting state and every bit
// pattern is safe to use, so JavaScript can hold the state as plain bytes.
class Xxh32Stream {
 public:
  void Update(const uint8_t* data, size_t size);
  uint32_t Digest() const;

 private:
  uint64_t total_;
  uint32_t lanes_[4];  // Meaningful once total_ has reached 16.
  uint8_t tail_[16];   // The last total_ % 16 bytes.
};

}  // namespace millrace
