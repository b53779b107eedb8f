#pragma once

#include <cstddef>
#include <cstdint>

#include "codec/block_status.h"

// Raw LZ4 blocks.
namespace millrace {

constexpr size_t kLz4MaxInput = size_t{1} << 25;

constexpr size_t Lz4Bound(size_t size) { return size + size / 255 + 16; }

// Each compressor writes one block, and returns its length. `size` is at most kLz4MaxInput, and
// `out` has Lz4Bound(size) bytes.

// Takes the first match that it finds.
size_t Lz4Compress(const uint8_t* in, size_t size, uint8_t* out);

// Searches harder for matches. Throws std::bad_alloc if it cannot allocate up to 256 KiB of tables.
size_t Lz4CompressHigh(const uint8_t* in, size_t size, uint8_t* out);

// Returns the decompressed size of a valid block. For an invalid one, returns the size up to the
// error.
uint64_t Lz4PlainLength(const uint8_t* in, size_t size);

// Succeeds only if the whole input gives exactly `out_size` bytes. Matches may refer to `history`,
// which holds the bytes before `out`. After a failure the contents of `out` are unspecified. Like
// lz4-napi, it does not enforce the format's rules for the position of the last match.
BlockStatus Lz4Decompress(const uint8_t* in, size_t size, uint8_t* out, size_t out_size,
                          const uint8_t* history, size_t history_size);

}  // namespace millrace
