#include <algorithm>

#include "codec/bytes.h"
#include "codec/fastlz.h"

namespace millrace {
namespace {

constexpr size_t kWide = 32;
// The distance that, at level 2, says that two more bytes follow.
constexpr size_t kFarMark = 8192;

// Loads before it stores, so the ranges may overlap.
inline void CopyWide(uint8_t* to, const uint8_t* from) {
  uint8_t low[kWide / 2], high[kWide / 2];
  std::memcpy(low, from, sizeof low);
  std::memcpy(high, from + sizeof low, sizeof high);
  std::memcpy(to, low, sizeof low);
  std::memcpy(to + sizeof low, high, sizeof high);
}

// Appends a match. One that is longer than its distance repeats, so the source doubles each time.
inline void CopyMatch(uint8_t* to, size_t distance, size_t length, size_t room) {
  const uint8_t* const from = to - distance;
  if (distance >= kWide && length + kWide <= room) {
    for (size_t done = 0; done < length; done += kWide) CopyWide(to + done, from + done);
    return;
  }
  for (size_t done = 0; done < length;) {
    const size_t piece = std::min(distance + done, length - done);
    std::memcpy(to + done, from, piece);
    done += piece;
  }
}

template <int kLevel>
class Decoder {
 public:
  Decoder(const uint8_t* in, size_t size, uint8_t* out, size_t out_size)
      : in_(in), in_end_(in + size), start_(out), out_(out), out_end_(out + out_size) {}

  BlockStatus Run() {
    // The top bits of the first byte are the level.
    BlockStatus status = Literals(*in_++ & 31);
    while (status == BlockStatus::kOk) {
      Sprint();
      if (in_ == in_end_) return out_ == out_end_ ? BlockStatus::kOk : BlockStatus::kTooShort;
      const size_t control = *in_++;
      status = control < 32 ? Literals(control) : Match(control);
    }
    return status;
  }

 private:
  size_t input_left() const { return static_cast<size_t>(in_end_ - in_); }
  size_t room() const { return static_cast<size_t>(out_end_ - out_); }
  size_t produced() const { return static_cast<size_t>(out_ - start_); }

  // Takes instructions for as long as each is one wide copy, well away from both ends. It stops
  // before any other, valid or not, and leaves that to the careful code.
  void Sprint() {
    while (input_left() > kWide && room() >= kWide) {
      const size_t control = in_[0];
      if (control < 32) {
        CopyWide(out_, in_ + 1);
        in_ += control + 2;
        out_ += control + 1;
        continue;
      }
      const size_t is_long = control >= 7 << 5;
      const size_t length = (control >> 5) + 2 + (in_[1] & (0 - is_long));
      const size_t distance = ((control & 31) << 8) + in_[1 + is_long] + 1;
      if (length > kWide || length > distance || distance > produced()) return;
      if (kLevel == 2 && distance == kFarMark) return;
      CopyWide(out_, out_ - distance);
      in_ += 2 + is_long;
      out_ += length;
    }
  }

  BlockStatus Literals(size_t control) {
    const size_t count = control + 1;
    if (count > input_left()) return BlockStatus::kCutShort;
    if (count > room()) return BlockStatus::kTooLong;
    std::memcpy(out_, in_, count);
    in_ += count;
    out_ += count;
    return BlockStatus::kOk;
  }

  BlockStatus Match(size_t control) {
    uint64_t length = (control >> 5) + 2;
    for (bool is_open = length == 9; is_open;) {
      if (input_left() == 0) return BlockStatus::kCutShort;
      const uint8_t more = *in_++;
      length += more;
      is_open = kLevel == 2 && more == 255;
    }
    if (input_left() == 0) return BlockStatus::kCutShort;
    size_t distance = ((control & 31) << 8) + *in_++ + 1;
    if (kLevel == 2 && distance == kFarMark) {
      if (input_left() < 2) return BlockStatus::kCutShort;
      distance += size_t{in_[0]} << 8 | in_[1];
      in_ += 2;
    }
    if (distance > produced()) return BlockStatus::kBadDistance;
    if (length > room()) return BlockStatus::kTooLong;
    CopyMatch(out_, distance, length, room());
    out_ += length;
    return BlockStatus::kOk;
  }

  const uint8_t* in_;
  const uint8_t* const in_end_;
  uint8_t* const start_;
  uint8_t* out_;
  uint8_t* const out_end_;
};

}  // namespace

BlockStatus FastLzDecompress(const uint8_t* in, size_t size, uint8_t* out, size_t out_size,
                             int max_level) {
  if (size == 0) return BlockStatus::kCutShort;
  const int level = (in[0] >> 5) + 1;
  if (level > max_level) return BlockStatus::kBadStart;
  return level == 1 ? Decoder<1>(in, size, out, out_size).Run()
                    : Decoder<2>(in, size, out, out_size).Run();
}

}  // namespace millrace
