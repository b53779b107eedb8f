#pragma once

#include <cstdint>
#include <vector>

namespace millrace {

struct SizeClass {
  uint32_t slot_size;
  uint32_t slab_pages;
};

// The slot sizes in ascending order: steps of 16 bytes up to 128, then four to each doubling, so
// rounding wastes under a fifth of a slot. They end at 64 KiB or the chunk size. Only multiples
// of `alignment` are kept.
std::vector<SizeClass> MakeSizeClasses(uint32_t page_size, uint32_t chunk_pages,
                                       uint32_t alignment);

}  // namespace millrace
