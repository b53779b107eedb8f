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

// Searches hard for matches. Throws std::bad_alloc if the 256 KiB that this may need are not to be
// had.
size_t Lz4CompressHigh(const uint8_t* in, size_t size, uint8_t* out);

// How many bytes a block holds, if it is sound. Otherwise, how many it holds before it breaks off.
uint64_t Lz4PlainLength(const uint8_t* in, size_t size);

// Succeeds only if the whole input gives exactly `out_size` bytes. Matches may reach into
// `history`, which stands for the bytes before `out`. After a failure the contents of `out` mean
// nothing. Like lz4-napi, it does not hold a block to the rules for where its last match may be.
BlockStatus Lz4Decompress(const uint8_t* in, size_t size, uint8_t* out, size_t out_size,
                          const uint8_t* history, size_t history_size);

}  // namespace millrace
