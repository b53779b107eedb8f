#pragma once

#include <algorithm>

#include "codec/bytes.h"

// The LZ4 block format, as both compressors write it.
namespace millrace::lz4 {

constexpr size_t kMinMatch = 4;
constexpr size_t kMaxDistance = 65535;
// The format's rules for the end of a block, on which fast decoders rely.
constexpr size_t kLastLiterals = 5;
constexpr size_t kLastMatchStart = 12;

struct Match {
  size_t length;
  size_t distance;
};

// Writes a block from matches given in input order. The bytes between them become literals.
class BlockWriter {
 public:
  BlockWriter(const uint8_t* in, size_t size, uint8_t* out)
      : in_(in), size_(size), start_(out), out_(out) {}

  // How many input bytes have been encoded so far.
  size_t covered() const { return covered_; }

  // Extends the match backwards from `at` while the bytes agree.
  void Put(size_t at, Match match) {
    while (at > covered_ && at > match.distance && in_[at - 1] == in_[at - 1 - match.distance]) {
      at--, match.length++;
    }
    uint8_t* const token = PutLiterals(at - covered_);
    Store(out_, static_cast<uint16_t>(match.distance));
    out_ += 2;
    *token |= PutLength(match.length - kMinMatch);
    covered_ = at + match.length;
  }

  // Returns the length of the block.
  size_t Finish() {
    PutLiterals(size_ - covered_);
    return static_cast<size_t>(out_ - start_);
  }

 private:
  static constexpr size_t kShortRun = 16;

  // Writes what does not fit in a nibble, and returns the nibble.
  uint8_t PutLength(size_t length) {
    if (length < 15) return static_cast<uint8_t>(length);
    for (length -= 15; length >= 255; length -= 255) *out_++ = 255;
    *out_++ = static_cast<uint8_t>(length);
    return 15;
  }

  // Starts a sequence, and returns its token.
  uint8_t* PutLiterals(size_t count) {
    uint8_t* const token = out_++;
    *token = static_cast<uint8_t>(PutLength(count) << 4);
    // The compiler inlines a copy of fixed length. Lz4Bound leaves room for all the remaining
    // input.
    if (count <= kShortRun && size_ - covered_ >= kShortRun) {
      std::memcpy(out_, in_ + covered_, kShortRun);
    } else {
      std::copy_n(in_ + covered_, count, out_);
    }
    out_ += count;
    return token;
  }

  const uint8_t* const in_;
  const size_t size_;
  uint8_t* const start_;
  uint8_t* out_;
  size_t covered_ = 0;
};

}  // namespace millrace::lz4
