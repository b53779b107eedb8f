#pragma once

#include <algorithm>
#include <optional>
#include <random>
#include <vector>

#include "codec/fastlz.h"
#include "codec/lz4.h"

// What the codecs' tests and fuzzers share. The reference decoders are as plain as can be, and
// every buffer has its exact size, so that a sanitizer sees the first byte out of bounds.
namespace millrace {

using Bytes = std::vector<uint8_t>;

inline Bytes Noise(size_t size, size_t seed) {
  std::mt19937 random(seed);
  Bytes bytes(size);
  for (uint8_t& byte : bytes) byte = static_cast<uint8_t>(random());
  return bytes;
}

// Reading past the end gives zeros, and is remembered.
class ReferenceDecoder {
 public:
  explicit ReferenceDecoder(const Bytes& block) : block_(block) {}

  std::optional<Bytes> FastLz(int max_level) {
    size_t control = Next();
    const int level = static_cast<int>(control >> 5) + 1;
    if (level > max_level) return std::nullopt;
    for (control &= 31;; control = Next()) {
      if (control < 32) {
        Literals(control + 1);
      } else {
        size_t length = (control >> 5) + 2;
        if (length == 9) length += level == 1 ? Next() : Extension();
        size_t distance = (control & 31) * 256 + Next() + 1;
        if (level == 2 && distance == 8192) {
          distance += Next() * 256;
          distance += Next();
        }
        Match(distance, length);
      }
      if (is_bad_ || at_ == block_.size()) return Result();
    }
  }

  // Also holds the block to the rules for its end.
  std::optional<Bytes> Lz4() {
    for (size_t least_size = 0; !is_bad_;) {
      const size_t token = Next();
      Literals((token >> 4) + (token >> 4 == 15 ? Extension() : 0));
      if (at_ == block_.size()) return plain_.size() < least_size ? std::nullopt : Result();
      size_t distance = Next();
      distance += Next() * 256;
      const size_t length = 4 + (token & 15) + ((token & 15) == 15 ? Extension() : 0);
      least_size = plain_.size() + std::max<size_t>(12, length + 5);
      Match(distance, length);
    }
    return std::nullopt;
  }

 private:
  size_t Next() {
    if (at_ < block_.size()) return block_[at_++];
    is_bad_ = true;
    return 0;
  }

  size_t Extension() {
    size_t sum = 0;
    for (size_t byte = 255; byte == 255;) sum += byte = Next();
    return sum;
  }

  void Literals(size_t count) {
    while (count-- > 0) plain_.push_back(static_cast<uint8_t>(Next()));
  }

  void Match(size_t distance, size_t length) {
    is_bad_ |= distance == 0 || distance > plain_.size();
    while (!is_bad_ && length-- > 0) plain_.push_back(uint8_t{plain_[plain_.size() - distance]});
  }

  std::optional<Bytes> Result() { return is_bad_ ? std::nullopt : std::optional(plain_); }

  const Bytes& block_;
  size_t at_ = 0;
  bool is_bad_ = false;
  Bytes plain_;
};

inline Bytes PackFastLz(const Bytes& plain, int level) {
  Bytes room(FastLzBound(plain.size()));
  const size_t size = FastLzCompress(plain.data(), plain.size(), room.data(), level);
  return Bytes(room.begin(), room.begin() + size);
}

inline Bytes PackLz4(const Bytes& plain, decltype(Lz4Compress)* compress) {
  Bytes room(Lz4Bound(plain.size()));
  const size_t size = compress(plain.data(), plain.size(), room.data());
  return Bytes(room.begin(), room.begin() + size);
}

// Whether the decoder accepts what the reference does, with the same bytes, and nothing else: at
// the right size, if there is one, and at `other_size`.
inline bool FastLzDecodesAsReference(const Bytes& block, int max_level, size_t other_size) {
  const auto expected = ReferenceDecoder(block).FastLz(max_level);
  for (const size_t size : {other_size, expected ? expected->size() : 0}) {
    Bytes out(size, 0xA5);
    const auto status = FastLzDecompress(block.data(), block.size(), out.data(), size, max_level);
    const bool is_valid = expected && expected->size() == size;
    if ((status == BlockStatus::kOk) != is_valid || (is_valid && out != *expected)) return false;
  }
  return true;
}

// `plain` must not be empty.
inline bool FastLzRoundTrips(const Bytes& plain, int level) {
  const Bytes block = PackFastLz(plain, level);
  return (block[0] >> 5) + 1 == level && ReferenceDecoder(block).FastLz(level) == plain &&
         FastLzDecodesAsReference(block, level, plain.size() - 1);
}

inline bool Lz4RoundTrips(const Bytes& plain) {
  return ReferenceDecoder(PackLz4(plain, Lz4Compress)).Lz4() == plain &&
         ReferenceDecoder(PackLz4(plain, Lz4CompressHigh)).Lz4() == plain;
}

}  // namespace millrace
