#include <algorithm>

#include "codec/bytes.h"
#include "codec/fastlz.h"
#include "codec/recent_positions.h"

namespace millrace {
namespace {

constexpr size_t kMaxRun = 32;
constexpr size_t kWindow = 8192;
constexpr size_t kMaxLevel1Match = 264;
// No match starts within this many bytes of the end, so loading a word at a match is always safe.
constexpr size_t kEndMargin = 8;

// May write 32 bytes more than it keeps, and reads no further than `end`.
inline uint8_t* PutLiterals(uint8_t* out, const uint8_t* from, size_t count, const uint8_t* end) {
  for (; count > kMaxRun; count -= kMaxRun, from += kMaxRun, out += kMaxRun + 1) {
    *out = kMaxRun - 1;
    std::memcpy(out + 1, from, kMaxRun);
  }
  *out = static_cast<uint8_t>(count - 1);
  if (static_cast<size_t>(end - from) >= kMaxRun) {
    std::memcpy(out + 1, from, kMaxRun);
  } else {
    std::memcpy(out + 1, from, count);
  }
  return out + count + (count != 0);
}

// One instruction, without the two extra bytes of a far match. `code` is the distance less one.
template <int kLevel>
inline uint8_t* PutInstruction(uint8_t* out, size_t length, size_t code) {
  *out++ = static_cast<uint8_t>(std::min<size_t>(length - 2, 7) << 5 | code >> 8);
  if (kLevel == 2) {
    for (; length >= 9 + 255; length -= 255) *out++ = 255;
  }
  *out = static_cast<uint8_t>(length - 9);
  out += length >= 9;
  *out++ = static_cast<uint8_t>(code);
  return out;
}

template <int kLevel>
inline uint8_t* PutMatch(uint8_t* out, size_t length, size_t distance) {
  if (kLevel == 1) {
    while (length > kMaxLevel1Match) {
      const size_t piece = std::min(kMaxLevel1Match, length - 3);
      out = PutInstruction<1>(out, piece, distance - 1);
      length -= piece;
    }
  } else if (distance >= kWindow) {
    out = PutInstruction<2>(out, length, kWindow - 1);
    *out++ = static_cast<uint8_t>((distance - kWindow) >> 8);
    *out++ = static_cast<uint8_t>(distance - kWindow);
    return out;
  }
  return PutInstruction<kLevel>(out, length, distance - 1);
}

// Whether a match from `earlier` to `at` exists and saves bytes. It is branch-free, because the
// caller's branch on the result is already hard to predict.
template <int kLevel>
inline bool Pays(const uint8_t* in, size_t earlier, size_t at) {
  const uint64_t difference = Load<uint64_t>(in + earlier) ^ Load<uint64_t>(in + at);
  const size_t distance = at - earlier;
  if (kLevel == 1) return (static_cast<uint32_t>(difference) | (distance - 1) / kWindow) == 0;
  return difference << (distance < kWindow ? 32 : 16) == 0;
}

template <int kLevel>
size_t Compress(const uint8_t* in, size_t size, uint8_t* const start) {
  const uint8_t* const end = in + size;
  const size_t last_start = size > kEndMargin ? size - kEndMargin : 0;
  RecentPositions<4> recent(in, size);
  uint8_t* out = start;
  size_t written = 0;
  for (size_t at = 1; at < last_start;) {
    size_t earlier = recent.Exchange(at);
    if (!Pays<kLevel>(in, earlier, at)) {
      at += StrideAfter(at - written);
      continue;
    }
    // The last byte stays a literal: FastLZ's own decoder refuses a block that ends in a far match.
    const size_t after = at + 4 + CommonLength(in + earlier + 4, in + at + 4, end - 1);
    while (at > written && earlier > 0 && in[earlier - 1] == in[at - 1]) at--, earlier--;
    out = PutLiterals(out, in + written, at - written, end);
    out = PutMatch<kLevel>(out, after - at, at - earlier);
    if (after < last_start) {
      recent.Exchange(at + 1);
      recent.Exchange(after - 2);
      recent.Exchange(after - 1);
    }
    at = written = after;
  }
  out = PutLiterals(out, in + written, size - written, end);
  if (kLevel == 2) *start |= 1 << 5;
  return static_cast<size_t>(out - start);
}

}  // namespace

size_t FastLzCompress(const uint8_t* in, size_t size, uint8_t* out, int level) {
  if (size == 0) return 0;
  return level == 1 ? Compress<1>(in, size, out) : Compress<2>(in, size, out);
}

}  // namespace millrace
