#pragma once

#include <algorithm>

#include "codec/block_status.h"
#include "codec/bytes.h"

namespace millrace {

// What the block decoders share: an input position, an output position, and bounds-checked literal
// and match copies. A copy may write past out_ but never past the output's end, and out_ advances
// only over decoded bytes. So a completely filled output contains no old data.
class BlockReader {
 public:
  BlockReader(const uint8_t* in, size_t size, uint8_t* out, size_t out_size)
      : in_(in), in_end_(in + size), start_(out), out_(out), out_end_(out + out_size) {}

 protected:
  static constexpr size_t kNarrow = 16;
  static constexpr size_t kWide = 32;

  // Loads before it stores, so the ranges may overlap.
  static void CopyWide(uint8_t* to, const uint8_t* from) {
    uint8_t low[kNarrow], high[kNarrow];
    std::memcpy(low, from, kNarrow);
    std::memcpy(high, from + kNarrow, kNarrow);
    std::memcpy(to, low, kNarrow);
    std::memcpy(to + kNarrow, high, kNarrow);
  }

  size_t input_left() const { return static_cast<size_t>(in_end_ - in_); }
  size_t room() const { return static_cast<size_t>(out_end_ - out_); }
  size_t produced() const { return static_cast<size_t>(out_ - start_); }

  // The status of the block once all input has been consumed.
  BlockStatus End() const { return room() == 0 ? BlockStatus::kOk : BlockStatus::kTooShort; }

  BlockStatus Literals(uint64_t count) {
    if (count > input_left()) return BlockStatus::kCutShort;
    if (count > room()) return BlockStatus::kTooLong;
    out_ = std::copy_n(in_, count, out_);
    in_ += count;
    return BlockStatus::kOk;
  }

  BlockStatus Match(size_t distance, uint64_t length) {
    if (distance == 0 || distance > produced()) return BlockStatus::kBadDistance;
    if (length > room()) return BlockStatus::kTooLong;
    const uint8_t* const from = out_ - distance;
    const bool may_spill = length + kWide <= room();
    if (distance >= kWide && may_spill) {
      for (size_t done = 0; done < length; done += kWide) CopyWide(out_ + done, from + done);
    } else if (distance == 1) {
      std::memset(out_, *from, length);
    } else {
      // A match that is longer than its distance repeats, so the source doubles each time.
      for (size_t done = 0; done < length;) {
        const size_t piece = std::min<size_t>(distance + done, length - done);
        if (piece <= kWide && may_spill) {
          CopyWide(out_ + done, from);
        } else {
          std::memcpy(out_ + done, from, piece);
        }
        done += piece;
      }
    }
    out_ += length;
    return BlockStatus::kOk;
  }

  const uint8_t* in_;
  const uint8_t* const in_end_;
  uint8_t* const start_;
  uint8_t* out_;
  uint8_t* const out_end_;
};

}  // namespace millrace
