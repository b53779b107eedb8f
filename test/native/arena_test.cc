#include "memory/arena.h"

#include <gtest/gtest.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cstring>
#include <map>
#include <random>

namespace millrace {
namespace {

constexpr uint32_t kPage = 8192;
constexpr size_t kChunk = size_t{kPage} << 6;

ArenaConfig Config(uint64_t max_memory = uint64_t{1} << 32) { return {kPage, 6, 1, max_memory}; }

uint8_t* Address(const Arena& arena, Block block) {
  return arena.MappingOf(block.chunk)->data() + block.offset;
}

std::vector<Block> TakeSlots(Arena& arena, uint32_t size_class, size_t most) {
  std::vector<Block> blocks;
  for (Block block; blocks.size() < most && arena.AllocateSlots(size_class, &block, 1) == 1;) {
    blocks.push_back(block);
  }
  return blocks;
}

void FreeAll(Arena& arena, const std::vector<Block>& blocks) {
  for (const Block block : blocks) ASSERT_TRUE(arena.Free(block));
}

bool IsResident(uint8_t* address) {
  unsigned char state = 0;
  EXPECT_EQ(mincore(address, 1, &state), 0);
  return (state & 1) != 0;
}

TEST(SizeClasses, WasteLittleAndFillTheirSlabsExactly) {
  const auto classes = MakeSizeClasses(kPage, 512, 1);
  EXPECT_EQ(classes.front().slot_size, 16u);
  EXPECT_EQ(classes.back().slot_size, 65536u);
  for (size_t i = 1; i < classes.size(); i++) {
    const uint32_t size = classes[i].slot_size;
    EXPECT_LE(size - classes[i - 1].slot_size, std::max(16u, size / 5));
    EXPECT_EQ(classes[i].slab_pages * kPage % size, 0u) << size;
  }
}

TEST(SizeClasses, FitEvenTheSmallestChunks) {
  for (const uint32_t pages : {1u, 2u, 4u, 8u}) {
    for (const auto [size, slab_pages] : MakeSizeClasses(4096, pages, 1)) {
      EXPECT_LE(slab_pages, pages);
      EXPECT_GE(slab_pages * 4096, size);
    }
  }
}

TEST(ArenaConfig, RefusesBadSettings) {
  EXPECT_TRUE(Config().IsValid());
  EXPECT_FALSE((ArenaConfig{5000, 6, 1, 1}).IsValid());
  EXPECT_FALSE((ArenaConfig{4 << 20, 9, 1, 1}).IsValid());
  EXPECT_FALSE((ArenaConfig{kPage, 64, 1, 1}).IsValid());
  EXPECT_FALSE((ArenaConfig{kPage, 6, 0, 1}).IsValid());
  EXPECT_FALSE((ArenaConfig{kPage, 6, kPage * 2, 1}).IsValid());
}

TEST(Arena, AlignsSlotsAndPages) {
  Arena arena({65536, 4, 256, 1 << 30});
  for (uint32_t i = 0; i < arena.size_classes().size(); i++) {
    for (const Block block : TakeSlots(arena, i, 3)) {
      EXPECT_EQ(reinterpret_cast<uintptr_t>(Address(arena, block)) % 256, 0u);
    }
  }
  for (const size_t size : {70000, 3 << 20}) {
    EXPECT_EQ(reinterpret_cast<uintptr_t>(Address(arena, *arena.AllocatePages(size))) % 65536, 0u);
  }
}

TEST(Arena, GivesEmptySlabsToOtherClasses) {
  Arena arena(Config(kChunk));
  const auto small = TakeSlots(arena, 0, SIZE_MAX);
  EXPECT_EQ(small.size(), kChunk / 16);
  EXPECT_TRUE(TakeSlots(arena, 3, 1).empty());
  FreeAll(arena, small);
  EXPECT_EQ(TakeSlots(arena, 3, SIZE_MAX).size(), kChunk / 64);
}

TEST(Arena, MapsNoChunkJustToCompleteABatch) {
  Arena arena(Config());
  ASSERT_TRUE(arena.AllocatePages(kChunk - kPage));
  std::vector<Block> blocks(1000);
  EXPECT_EQ(arena.AllocateSlots(3, blocks.data(), blocks.size()), kPage / 64);
  EXPECT_EQ(arena.chunk_count(), 1u);
}

TEST(Arena, JoinsNeighbouringFreeRuns) {
  Arena arena(Config(kChunk));
  std::vector<Block> runs;
  while (const auto run = arena.AllocatePages(kChunk / 4)) runs.push_back(*run);
  ASSERT_EQ(runs.size(), 4u);
  FreeAll(arena, {runs[0], runs[2]});
  EXPECT_FALSE(arena.AllocatePages(kChunk / 2));
  FreeAll(arena, {runs[1]});
  EXPECT_TRUE(arena.AllocatePages(kChunk / 4 * 3));
}

TEST(Arena, GivesAHugeBufferItsOwnMappingAndReusesTheRange) {
  Arena arena(Config());
  const Block block = *arena.AllocatePages(kChunk + 1);
  EXPECT_EQ(arena.reserved_bytes(), kChunk + kPage);
  uint8_t* address = Address(arena, block);
  memset(address, 1, kChunk + 1);
  ASSERT_TRUE(arena.Free(block));
  EXPECT_EQ(arena.reserved_bytes(), 0u);
  EXPECT_FALSE(IsResident(address));
  EXPECT_EQ(Address(arena, *arena.AllocatePages(kChunk + 5)), address);
}

TEST(Arena, StopsAtItsLimitButGivesUpEmptyChunksFirst) {
  Arena arena(Config(2 * kChunk));
  const std::vector<Block> blocks{*arena.AllocatePages(kChunk), *arena.AllocatePages(kChunk)};
  EXPECT_FALSE(arena.AllocatePages(1));
  FreeAll(arena, blocks);
  EXPECT_FALSE(arena.AllocatePages(2 * kChunk + 1));
  EXPECT_EQ(arena.reserved_bytes(), 2 * kChunk);
  EXPECT_TRUE(arena.AllocatePages(2 * kChunk));
  EXPECT_EQ(arena.reserved_bytes(), 2 * kChunk);
}

TEST(Arena, RefusesToFreeWhatItDidNotHandOut) {
  Arena arena(Config());
  const auto slots = TakeSlots(arena, 3, 2);
  const Block run = *arena.AllocatePages(2 * kPage);
  EXPECT_FALSE(arena.Free({99, 0}));
  EXPECT_FALSE(arena.Free({0, UINT32_MAX}));
  EXPECT_FALSE(arena.Free({0, slots[0].offset + 1}));
  EXPECT_FALSE(arena.Free({0, slots[1].offset + 64}));
  EXPECT_FALSE(arena.Free({0, run.offset + kPage}));
  for (const Block block : {slots[0], slots[1], run}) {
    EXPECT_TRUE(arena.Free(block));
    EXPECT_FALSE(arena.Free(block));
  }
}

TEST(Arena, ReturnsPagesThatStayFreeForAWholeSweep) {
  Arena arena(Config());
  const Block kept = *arena.AllocatePages(65536);
  const Block freed = *arena.AllocatePages(65536);
  *Address(arena, kept) = *Address(arena, freed) = 7;
  ASSERT_TRUE(arena.Free(freed));
  EXPECT_TRUE(arena.Sweep());
  EXPECT_TRUE(IsResident(Address(arena, freed)));
  EXPECT_FALSE(arena.Sweep());
  EXPECT_FALSE(IsResident(Address(arena, freed)));
  EXPECT_EQ(*Address(arena, kept), 7);
}

TEST(Arena, KeepsFewChunksAndLeavesADroppedMappingToItsHolder) {
  Arena arena(Config());
  std::vector<Block> blocks;
  std::vector<std::shared_ptr<Mapping>> held;
  for (int i = 0; i < 20; i++) {
    blocks.push_back(*arena.AllocatePages(kChunk));
    held.push_back(arena.MappingOf(blocks.back().chunk));
  }
  FreeAll(arena, blocks);
  EXPECT_EQ(arena.chunk_count(), Arena::kKeptEmptyChunks);
  const auto dropped = arena.TakeDroppedChunks();
  EXPECT_EQ(dropped.size(), 20 - Arena::kKeptEmptyChunks - Arena::kSpareMappings);
  for (const uint32_t id : dropped) {
    EXPECT_EQ(arena.MappingOf(id), nullptr);
    EXPECT_EQ(held[id]->data()[0], 0);
  }
  arena.Trim();
  EXPECT_EQ(arena.reserved_bytes(), 0u);
}

TEST(Arena, NeverOverlapsBlocksUnderRandomUse) {
  constexpr uint64_t kLimit = 40 * kChunk;
  Arena arena(Config(kLimit));
  std::mt19937 random(1);
  std::map<uint8_t*, size_t> ranges;
  std::vector<Block> live;
  for (int step = 0; step < 100000; step++) {
    if (step % 997 == 0) arena.Sweep();
    arena.TakeDroppedChunks();
    // Phases of growth and of decline, so that chunks come and go.
    if (!live.empty() && random() % 10 < (step / 5000 % 2 == 0 ? 4u : 7u)) {
      std::swap(live[random() % live.size()], live.back());
      uint8_t* address = Address(arena, live.back());
      ASSERT_EQ(*address, 42);
      ranges.erase(address);
      ASSERT_TRUE(arena.Free(live.back()));
      live.pop_back();
      continue;
    }
    const auto size_class = static_cast<uint32_t>(random() % arena.size_classes().size());
    size_t size = arena.size_classes()[size_class].slot_size;
    std::optional<Block> block;
    if (random() % 20 == 0) {
      size = 1 + random() % (2 * kChunk);
      block = arena.AllocatePages(size);
    } else if (const auto slots = TakeSlots(arena, size_class, 1); !slots.empty()) {
      block = slots[0];
    }
    ASSERT_LE(arena.reserved_bytes(), kLimit);
    if (!block) continue;
    ASSERT_LE(block->offset + size, arena.MappingOf(block->chunk)->length());
    uint8_t* address = Address(arena, *block);
    const auto next = ranges.lower_bound(address);
    ASSERT_TRUE(next == ranges.end() || address + size <= next->first);
    ASSERT_TRUE(next == ranges.begin() ||
                std::prev(next)->first + std::prev(next)->second <= address);
    *address = 42;
    ranges[address] = size;
    live.push_back(*block);
  }
  FreeAll(arena, live);
  EXPECT_LE(arena.chunk_count(), Arena::kKeptEmptyChunks);
}

}  // namespace
}  // namespace millrace
