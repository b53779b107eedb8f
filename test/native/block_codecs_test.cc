#include <gtest/gtest.h>

#include "codec_checks.h"

namespace millrace {
namespace {

// Repeats at all scales of length and distance, with a few other bytes between them.
Bytes Repetitive(size_t size, size_t seed) {
  std::mt19937 random(seed);
  const auto scaled = [&](unsigned bits) {
    const unsigned bound = 2u << random() % bits;
    return size_t{1} + random() % bound;
  };
  Bytes bytes = Noise(size, seed);
  for (size_t at = 1; at < size; at += scaled(3) - 1) {
    const size_t distance = std::min(scaled(17), at);
    for (size_t left = scaled(10); left > 0 && at < size; left--, at++) {
      bytes[at] = bytes[at - distance];
    }
  }
  return bytes;
}

// A passage, and the same again `distance` bytes on, with a run between them.
Bytes Echo(size_t length, size_t distance) {
  Bytes bytes = Noise(length, length);
  bytes.resize(distance + length + 16);
  std::copy_n(bytes.begin(), length, bytes.begin() + distance);
  return bytes;
}

bool AllRoundTrip(const Bytes& plain) {
  return FastLzRoundTrips(plain, 1) && FastLzRoundTrips(plain, 2) && Lz4RoundTrips(plain) &&
         SnappyRoundTrips(plain);
}

BlockStatus StatusOf(const Bytes& block, size_t size, int max_level = 2) {
  Bytes out(size);
  return FastLzDecompress(block.data(), block.size(), out.data(), size, max_level);
}

TEST(BlockCodecs, RoundTripEveryShortLength) {
  for (size_t size = 1; size < 600; size++) {
    ASSERT_TRUE(AllRoundTrip(Bytes(size, 7))) << size;
    ASSERT_TRUE(AllRoundTrip(Noise(size, size))) << size;
    ASSERT_TRUE(AllRoundTrip(Repetitive(size, size))) << size;
  }
}

TEST(BlockCodecs, RoundTripFullChunks) {
  EXPECT_TRUE(AllRoundTrip(Bytes(kFastLzMaxInput)));
  EXPECT_TRUE(AllRoundTrip(Noise(kFastLzMaxInput, 1)));
  for (size_t seed = 0; seed < 20; seed++) {
    ASSERT_TRUE(AllRoundTrip(Repetitive(kFastLzMaxInput - seed, seed))) << seed;
  }
}

TEST(BlockCodecs, RoundTripMatchesAtTheEdgeOfTheNearWindow) {
  for (const size_t distance : {8190, 8191, 8192, 8193, 8447, 8448, 65000}) {
    for (const size_t length : {4, 5, 6, 8, 9, 263, 264, 265, 266, 267, 519}) {
      ASSERT_TRUE(AllRoundTrip(Echo(length, distance))) << length << " at " << distance;
    }
  }
}

TEST(FastLz, EachLevelReachesAsFarAsItMay) {
  const auto size = [](size_t distance, int level) {
    return PackFastLz(Echo(200, distance), level).size();
  };
  EXPECT_LT(size(8192, 1) + 150, size(8193, 1));
  EXPECT_LT(size(8193, 2), size(8191, 2) + 10);
}

TEST(FastLz, EndsABlockWithLiterals) {
  Bytes plain = Echo(100, 9000);
  plain.resize(9100);
  const Bytes block = PackFastLz(plain, 2);
  EXPECT_EQ(Bytes(block.end() - 2, block.end()), (Bytes{0, plain.back()}));
}

TEST(FastLz, SaysWhatIsWrongWithABlock) {
  EXPECT_EQ(StatusOf({0x00, 'a', 0x20, 0x00}, 4), BlockStatus::kOk);
  EXPECT_EQ(StatusOf({0x00, 'a', 0x20, 0x00}, 3), BlockStatus::kTooLong);
  EXPECT_EQ(StatusOf({0x00, 'a', 0x20, 0x00}, 5), BlockStatus::kTooShort);
  EXPECT_EQ(StatusOf({0x00, 'a', 0x20, 0x01}, 4), BlockStatus::kBadDistance);
  EXPECT_EQ(StatusOf({0x20, 'a'}, 1, 1), BlockStatus::kBadStart);
  EXPECT_EQ(StatusOf({0x40, 'a'}, 1), BlockStatus::kBadStart);
  EXPECT_EQ(StatusOf({}, 1), BlockStatus::kCutShort);
  EXPECT_EQ(StatusOf({0x01, 'a'}, 2), BlockStatus::kCutShort);
  EXPECT_EQ(StatusOf({0x20, 'a', 0xE0, 0xFF}, 300), BlockStatus::kCutShort);
  EXPECT_EQ(StatusOf({0x20, 'a', 0x3F, 0xFF, 0x00}, 4), BlockStatus::kCutShort);
}

TEST(FastLz, JudgesDamagedBlocksAsTheReferenceDoes) {
  std::mt19937 random(1);
  for (size_t round = 0; round < 3000; round++) {
    const Bytes plain = Repetitive(1 + random() % (round % 10 == 0 ? 20000 : 1500), round);
    Bytes block = PackFastLz(plain, 1 + round % 2);
    if (round % 7 == 0) block.resize(1 + random() % block.size());
    block.shrink_to_fit();
    const size_t at = random() % block.size();
    block[at] = static_cast<uint8_t>(random());
    ASSERT_TRUE(FastLzDecodesAsReference(block, 2, plain.size())) << round;
  }
}

TEST(Lz4, RoundTripsBlocksLongerThanItsWindow) {
  EXPECT_TRUE(Lz4RoundTrips({}));
  EXPECT_TRUE(Lz4RoundTrips(Repetitive(1 << 20, 1)));
  EXPECT_TRUE(Lz4RoundTrips(Noise(300000, 1)));
  for (const size_t distance : {65534, 65535, 65536, 65537, 131072}) {
    EXPECT_TRUE(Lz4RoundTrips(Echo(200, distance))) << distance;
  }
}

TEST(Lz4, ReachesAsFarAsItMay) {
  for (const auto compress : {Lz4Compress, Lz4CompressHigh}) {
    const auto size = [&](size_t distance) {
      return PackLz4(Echo(200, distance), compress).size();
    };
    EXPECT_LT(size(65535) + 150, size(65536));
  }
}

// Short runs of literals are copied in a fixed length, which must stay inside both buffers.
TEST(Lz4, RoundTripsAMatchNearTheEndOfIncompressibleBytes) {
  for (size_t size = 250; size < 1100; size += 17) {
    for (size_t tail = 0; tail < 40; tail++) {
      Bytes plain = Noise(size, size);
      std::copy_n(plain.begin() + 1, 6, plain.end() - 6 - tail);
      ASSERT_TRUE(Lz4RoundTrips(plain)) << size << " with " << tail;
    }
  }
}

TEST(Lz4, RoundTripsAtEachSizeWhereItsSearchChanges) {
  for (const size_t size : {32767, 32768, 65536, 65537, 65548, 65549}) {
    EXPECT_TRUE(Lz4RoundTrips(Repetitive(size, size))) << size;
    EXPECT_TRUE(Lz4RoundTrips(Noise(size, size))) << size;
  }
}

TEST(Lz4, MatchesReachIntoTheHistoryAndOnIntoTheBlock) {
  const Bytes history{'a', 'b', 'c', 'd', 'e'};
  const auto block = [](uint8_t distance) { return Bytes{0x10, 'x', distance, 0, 0x10, 'y'}; };
  EXPECT_TRUE(Lz4DecodesAs(Bytes{'x', 'a', 'b', 'c', 'd', 'y'}, block(6), history, 4));
  EXPECT_TRUE(Lz4DecodesAs(Bytes{'x', 'b', 'c', 'd', 'e', 'y'}, block(5), history, 5));
  EXPECT_TRUE(Lz4DecodesAs(Bytes{'x', 'e', 'x', 'e', 'x', 'y'}, block(2), history, 7));
  EXPECT_TRUE(Lz4DecodesAs(std::nullopt, block(7), history, 6));
  EXPECT_TRUE(Lz4DecodesAs(std::nullopt, block(0), history, 6));
}

TEST(Snappy, RoundTripsTheShortestAndTheLongestInput) {
  EXPECT_TRUE(SnappyRoundTrips({}));
  EXPECT_TRUE(SnappyRoundTrips(Bytes(kSnappyMaxInput)));
  EXPECT_TRUE(SnappyRoundTrips(Noise(kSnappyMaxInput, 1)));
}

TEST(Snappy, RoundTripsMatchesWhereTheirEncodingChanges) {
  for (const size_t distance : {255, 256, 2047, 2048, 65000}) {
    for (size_t length = 4; length < 140; length++) {
      ASSERT_TRUE(SnappyRoundTrips(Echo(length, distance))) << length << " at " << distance;
    }
  }
}

}  // namespace
}  // namespace millrace
