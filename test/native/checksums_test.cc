#include "codec/checksums.h"

#include <gtest/gtest.h>

#include <string>

#include "codec_checks.h"

namespace millrace {
namespace {

Bytes FromText(const std::string& text) { return Bytes(text.begin(), text.end()); }

uint32_t CrcByBits(const Bytes& bytes) {
  uint32_t crc = 0xFFFFFFFF;
  for (const uint8_t byte : bytes) {
    crc ^= byte;
    for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1) * 0x82F63B78;
  }
  return ~crc;
}

uint32_t AdlerByBytes(const Bytes& bytes) {
  uint32_t a = 1, b = 0;
  for (const uint8_t byte : bytes) b = (b + (a = (a + byte) % 65521)) % 65521;
  return b << 16 | a;
}

TEST(Checksums, GiveTheKnownValues) {
  const Bytes digits = FromText("123456789");
  const Bytes longer = FromText("0123456789012345678901234567890123456789");
  EXPECT_EQ(Crc32c(digits.data(), digits.size()), 0xE3069283u);
  EXPECT_EQ(Adler32(digits.data(), digits.size()), 0x091E01DEu);
  EXPECT_EQ(Xxh32(digits.data(), 0, 0), 0x02CC5D05u);
  EXPECT_EQ(Xxh32(digits.data(), digits.size(), 0), 0x937BAD67u);
  EXPECT_EQ(Xxh32(digits.data(), digits.size(), 0x9747B28C), 0x770BC670u);
  EXPECT_EQ(Xxh32(longer.data(), longer.size(), 0), 0x5FF33EB2u);
}

TEST(Checksums, AgreeWithTheirDefinitionsAtEveryLength) {
  for (size_t size = 0; size < 4200; size += size < 1600 ? 1 : 15) {
    const Bytes bytes = Noise(size, size);
    ASSERT_EQ(Crc32c(bytes.data(), size), CrcByBits(bytes)) << size;
    ASSERT_EQ(Crc32cPortable(bytes.data(), size), CrcByBits(bytes)) << size;
    ASSERT_EQ(Adler32(bytes.data(), size), AdlerByBytes(bytes)) << size;
  }
}

TEST(Checksums, AdlerDoesNotOverflowOnTheLargestBytes) {
  const Bytes bytes(1000003, 255);
  EXPECT_EQ(Adler32(bytes.data(), bytes.size()), AdlerByBytes(bytes));
}

TEST(Checksums, Xxh32InPiecesEqualsXxh32AtOnce) {
  const Bytes bytes = Noise(300, 1);
  for (size_t piece = 1; piece < 50; piece++) {
    Xxh32Stream stream{};
    for (size_t at = 0; at + piece <= bytes.size(); at += piece) {
      ASSERT_EQ(stream.Digest(), Xxh32(bytes.data(), at, 0)) << at << " in pieces of " << piece;
      stream.Update(bytes.data() + at, piece);
    }
  }
}

}  // namespace
}  // namespace millrace
