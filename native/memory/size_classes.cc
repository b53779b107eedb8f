#include "memory/size_classes.h"

#include <algorithm>
#include <numeric>

namespace millrace {
namespace {

constexpr uint32_t kLargestSlot = 64 * 1024;
constexpr uint32_t kWantedSlotsPerSlab = 4;

uint32_t SlabPages(uint32_t slot_size, uint32_t page_size, uint32_t chunk_pages) {
  // The shortest run of pages that the slots fill exactly.
  uint32_t pages = slot_size / std::gcd(slot_size, page_size);
  if (pages > chunk_pages) return (slot_size + page_size - 1) / page_size;
  while (pages * page_size < kWantedSlotsPerSlab * slot_size && pages * 2 <= chunk_pages / 16) {
    pages *= 2;
  }
  return pages;
}

}  // namespace

std::vector<SizeClass> MakeSizeClasses(uint32_t page_size, uint32_t chunk_pages,
                                       uint32_t alignment) {
  std::vector<SizeClass> classes;
  const uint32_t largest = std::min(kLargestSlot, page_size * chunk_pages);
  for (uint32_t size = 16, step = 16; size <= largest; size += step) {
    if (size % alignment == 0) classes.push_back({size, SlabPages(size, page_size, chunk_pages)});
    if (size == step * 8) step *= 2;
  }
  return classes;
}

}  // namespace millrace
