#pragma once

#include <cstddef>
#include <cstdint>

// Each compressor writes one raw LZ4 block, and returns its length. `size` is at most kLz4MaxInput,
// and `out` has Lz4Bound(size) bytes.
namespace millrace {

constexpr size_t kLz4MaxInput = size_t{1} << 25;

constexpr size_t Lz4Bound(size_t size) { return size + size / 255 + 16; }

// Takes the first match that it finds.
size_t Lz4Compress(const uint8_t* in, size_t size, uint8_t* out);

// Searches hard for matches. Throws std::bad_alloc if the 256 KiB that this may need are not to be
// had.
size_t Lz4CompressHigh(const uint8_t* in, size_t size, uint8_t* out);

}  // namespace millrace
