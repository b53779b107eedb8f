#pragma once

#include <cstddef>
#include <cstdint>

#include "codec/block_status.h"

// Raw Snappy blocks: the plain length as a varint, and then elements.
namespace millrace {

// The most that the framing format puts in a chunk.
constexpr size_t kSnappyMaxInput = 65536;

constexpr size_t SnappyBound(size_t size) { return size + size / 6 + 32; }

// Writes one block, and returns its length. `size` is at most kSnappyMaxInput, and `out` has
// SnappyBound(size) bytes.
size_t SnappyCompress(const uint8_t* in, size_t size, uint8_t* out);

// Succeeds only if the block states `out_size`, and its elements give exactly that many bytes.
// After a failure the contents of `out` are unspecified.
BlockStatus SnappyDecompress(const uint8_t* in, size_t size, uint8_t* out, size_t out_size);

namespace snappy {

// The low two bits of an element's first byte. A match is named for the bytes of its distance.
enum Kind { kLiterals, kMatch1, kMatch2, kMatch4 };

// The length of a longer run of literals follows its first byte.
constexpr size_t kMaxShortRun = 60;

}  // namespace snappy
}  // namespace millrace
