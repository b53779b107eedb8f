#pragma once

namespace millrace {

// The result of decoding a raw block. lib/codec/compression/kernels.ts has a message for each
// number.
enum class BlockStatus {
  kOk = 0,
  kBadStart = 1,     // FastLZ: the first byte is no literal run of an allowed level.
  kCutShort = 2,     // The input ends inside an instruction.
  kBadDistance = 3,  // A match has a distance of 0, or starts before the output does.
  kTooLong = 4,
  kTooShort = 5,
};

}  // namespace millrace
