#pragma once

#include <cstddef>
#include <cstdint>

#include "codec/block_status.h"

// Raw FastLZ blocks. A level 1 block is also a raw LZF block.
namespace millrace {

// Both framings count a block's bytes in 16 bits.
constexpr size_t kFastLzMaxInput = 65535;

// The room that FastLzCompress needs: the worst case, and slack for copying 32 bytes at a time.
constexpr size_t FastLzBound(size_t size) { return size + size / 32 + 40; }

// Compresses at `level` 1 or 2, and returns the length. `size` is at most kFastLzMaxInput, and
// `out` has FastLzBound(size) bytes.
size_t FastLzCompress(const uint8_t* in, size_t size, uint8_t* out, int level);

// Succeeds only if the whole input gives exactly `out_size` bytes. `max_level` is 1 for LZF.
// After a failure the contents of `out` are unspecified.
BlockStatus FastLzDecompress(const uint8_t* in, size_t size, uint8_t* out, size_t out_size,
                             int max_level);

}  // namespace millrace
