#include <algorithm>

#include "codec/bytes.h"
#include "codec/recent_positions.h"
#include "codec/snappy.h"

namespace millrace {
namespace {

using namespace snappy;

constexpr size_t kMinMatch = 4;
constexpr size_t kMaxMatch = 64;
constexpr size_t kFixedCopy = 16;

// May write 16 bytes more than it keeps, and reads no further than `end`.
inline uint8_t* PutLiterals(uint8_t* out, const uint8_t* from, size_t count, const uint8_t* end) {
  if (count <= kFixedCopy && static_cast<size_t>(end - from) >= kFixedCopy) {
    *out = static_cast<uint8_t>((count - 1) << 2);
    std::memcpy(out + 1, from, kFixedCopy);
    return out + count + (count != 0);
  }
  if (count == 0) return out;
  const size_t extra = (count > kMaxShortRun) + (count > 256);
  *out++ = static_cast<uint8_t>((std::min(count, kMaxShortRun) - 1 + extra) << 2);
  Store(out, static_cast<uint16_t>(count - 1));
  return std::copy_n(from, count, out + extra);
}

// One element. It has no branch, since which of the two kinds it will be is hard to predict.
inline uint8_t* PutElement(uint8_t* out, size_t length, size_t distance) {
  const bool is_short = (length < 12) & (distance < 2048);
  const size_t short_tag = distance >> 8 << 5 | (length - kMinMatch) << 2 | kMatch1;
  *out = static_cast<uint8_t>(is_short ? short_tag : (length - 1) << 2 | kMatch2);
  Store(out + 1, static_cast<uint16_t>(distance));
  return out + 3 - is_short;
}

inline uint8_t* PutMatch(uint8_t* out, size_t length, size_t distance) {
  while (length > kMaxMatch) {
    const size_t piece = std::min(kMaxMatch, length - kMinMatch);
    out = PutElement(out, piece, distance);
    length -= piece;
  }
  return PutElement(out, length, distance);
}

}  // namespace

size_t SnappyCompress(const uint8_t* in, size_t size, uint8_t* const start) {
  uint8_t* out = start;
  size_t varint = size;
  for (; varint >= 0x80; varint >>= 7) *out++ = static_cast<uint8_t>(varint | 0x80);
  *out++ = static_cast<uint8_t>(varint);

  const uint8_t* const end = in + size;
  const size_t last_start = size > 8 ? size - 8 : 0;
  RecentPositions<kMinMatch> recent(in, size);
  size_t written = 0;
  for (size_t at = 1; at <= last_start;) {
    size_t earlier = recent.Exchange(at);
    if (Load<uint32_t>(in + earlier) != Load<uint32_t>(in + at)) {
      at += StrideAfter(at - written);
      continue;
    }
    const size_t rest = at + kMinMatch;
    const size_t after = rest + CommonLength(in + earlier + kMinMatch, in + rest, end);
    while (at > written && earlier > 0 && in[earlier - 1] == in[at - 1]) at--, earlier--;
    out = PutLiterals(out, in + written, at - written, end);
    out = PutMatch(out, after - at, at - earlier);
    if (after <= last_start) recent.Exchange(after - 1);
    at = written = after;
  }
  return static_cast<size_t>(PutLiterals(out, in + written, size - written, end) - start);
}

}  // namespace millrace
