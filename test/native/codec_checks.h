#pragma once

#include <algorithm>
#include <optional>
#include <random>
#include <vector>

#include "codec/fastlz.h"
#include "codec/lz4.h"
#include "codec/snappy.h"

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

  size_t Varint() {
    size_t value = 0;
    for (int shift = 0; shift < 35; shift += 7) {
      const size_t byte = Next();
      value |= (byte & 127) << shift;
      if (byte < 128) return value;
    }
    is_bad_ = true;
    return 0;
  }

  std::optional<Bytes> SnappyElements() {
    while (!is_bad_ && at_ < block_.size()) {
      const size_t tag = Next();
      const size_t upper = tag >> 2;
      if (tag % 4 == 0) {
        Literals(1 + (upper < 60 ? upper : LittleEndian(upper - 59)));
      } else if (tag % 4 == 1) {
        Match(upper / 8 * 256 + Next(), 4 + upper % 8);
      } else {
        Match(LittleEndian(tag % 4 == 2 ? 2 : 4), 1 + upper);
      }
    }
    return Result();
  }

  std::optional<Bytes> Snappy() {
    const size_t stated = Varint();
    return SnappyElements() && plain_.size() == stated ? Result() : std::nullopt;
  }

 private:
  size_t Next() {
    if (at_ < block_.size()) return block_[at_++];
    is_bad_ = true;
    return 0;
  }

  size_t LittleEndian(size_t bytes) {
    size_t value = 0;
    for (size_t i = 0; i < bytes; i++) value |= Next() << 8 * i;
    return value;
  }

  size_t Extension() {
    size_t sum = 0;
    for (size_t byte = 255; byte == 255;) sum += byte = Next();
    return sum;
  }

  void Literals(size_t count) {
    while (!is_bad_ && count-- > 0) plain_.push_back(static_cast<uint8_t>(Next()));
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

inline Bytes PackSnappy(const Bytes& plain) {
  Bytes room(SnappyBound(plain.size()));
  const size_t size = SnappyCompress(plain.data(), plain.size(), room.data());
  return Bytes(room.begin(), room.begin() + size);
}

// Whether `decode(out)` accepts what a judge does, with the same bytes, and nothing else: at the
// right size, if there is one, and at `other_size`. Each byte of `out` starts as a wrong one, so
// one that is left unwritten shows.
template <typename Decode>
bool DecodesAs(const std::optional<Bytes>& expected, size_t other_size, Decode decode) {
  for (const size_t size : {other_size, expected ? expected->size() : 0}) {
    const bool is_valid = expected && expected->size() == size;
    Bytes out(size);
    for (size_t i = 0; is_valid && i < size; i++) out[i] = ~(*expected)[i];
    if ((decode(out) == BlockStatus::kOk) != is_valid) return false;
    if (is_valid && out != *expected) return false;
  }
  return true;
}

inline bool FastLzDecodesAsReference(const Bytes& block, int max_level, size_t other_size) {
  return DecodesAs(ReferenceDecoder(block).FastLz(max_level), other_size, [&](Bytes& out) {
    return FastLzDecompress(block.data(), block.size(), out.data(), out.size(), max_level);
  });
}

// Also at the size that is measured for the block.
inline bool Lz4DecodesAs(const std::optional<Bytes>& expected, const Bytes& block,
                         const Bytes& history, size_t other_size) {
  const auto decode = [&](Bytes& out) {
    return Lz4Decompress(block.data(), block.size(), out.data(), out.size(), history.data(),
                         history.size());
  };
  const size_t measured = Lz4PlainLength(block.data(), block.size());
  if (expected ? measured != expected->size() : !DecodesAs(expected, measured, decode))
    return false;
  return DecodesAs(expected, other_size, decode);
}

inline bool SnappyDecodesAs(const std::optional<Bytes>& expected, const Bytes& block,
                            size_t other_size) {
  return DecodesAs(expected, other_size, [&](Bytes& out) {
    return SnappyDecompress(block.data(), block.size(), out.data(), out.size());
  });
}

// `plain` must not be empty.
inline bool FastLzRoundTrips(const Bytes& plain, int level) {
  const Bytes block = PackFastLz(plain, level);
  return (block[0] >> 5) + 1 == level && ReferenceDecoder(block).FastLz(level) == plain &&
         FastLzDecodesAsReference(block, level, plain.size() - 1);
}

inline bool Lz4RoundTrips(const Bytes& plain) {
  for (const auto compress : {Lz4Compress, Lz4CompressHigh}) {
    const Bytes block = PackLz4(plain, compress);
    if (ReferenceDecoder(block).Lz4() != plain) return false;
    if (!Lz4DecodesAs(plain, block, {}, plain.size() / 2)) return false;
  }
  return true;
}

inline bool SnappyRoundTrips(const Bytes& plain) {
  const Bytes block = PackSnappy(plain);
  return ReferenceDecoder(block).Snappy() == plain &&
         SnappyDecodesAs(plain, block, plain.size() + 1);
}

}  // namespace millrace
