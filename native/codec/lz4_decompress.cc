#include "codec/block_reader.h"
#include "codec/lz4.h"
#include "codec/lz4_writer.h"

namespace millrace {
namespace {

using lz4::kMinMatch;

// The nibble which says that more bytes of the length follow.
constexpr size_t kOpen = 15;

// Adds those bytes to a nibble. Returns false if the input ends first.
inline bool Extend(uint64_t& length, const uint8_t*& in, const uint8_t* end) {
  for (bool is_open = length == kOpen; is_open; is_open = *in++ == 255) {
    if (in == end) return false;
    length += *in;
  }
  return true;
}

class Decoder : BlockReader {
 public:
  using BlockReader::BlockReader;

  BlockStatus Run(const uint8_t* history, size_t history_size) {
    for (;;) {
      DecodeFast();
      if (input_left() == 0) return BlockStatus::kCutShort;
      const size_t token = *in_++;
      uint64_t length = token >> 4;
      if (!Extend(length, in_, in_end_)) return BlockStatus::kCutShort;
      if (const auto status = Literals(length); status != BlockStatus::kOk) return status;
      if (input_left() == 0) return End();

      if (input_left() < 2) return BlockStatus::kCutShort;
      const size_t distance = Load<uint16_t>(in_);
      in_ += 2;
      length = token & 15;
      if (!Extend(length, in_, in_end_)) return BlockStatus::kCutShort;
      length += kMinMatch;
      if (distance > produced()) {
        const size_t back = distance - produced();
        if (back > history_size) return BlockStatus::kBadDistance;
        if (length > room()) return BlockStatus::kTooLong;
        const size_t piece = std::min<uint64_t>(back, length);
        out_ = std::copy_n(history + history_size - back, piece, out_);
        if ((length -= piece) == 0) continue;
      }
      if (const auto status = Match(distance, length); status != BlockStatus::kOk) return status;
    }
  }

 private:
  // The fast path: decodes sequences that need two fixed-length copies and lie far from both ends.
  // It stops at any other sequence, valid or not, and leaves it to the fully checked path.
  void DecodeFast() {
    while (input_left() > kNarrow && room() >= kNarrow + kWide) {
      const size_t count = in_[0] >> 4;
      const size_t length = (in_[0] & 15) + kMinMatch;
      if (count == kOpen || length == kOpen + kMinMatch) return;
      const size_t distance = Load<uint16_t>(in_ + 1 + count);
      if (length > distance || distance > produced() + count) return;
      std::memcpy(out_, in_ + 1, kNarrow);
      in_ += count + 3;
      out_ += count;
      CopyWide(out_, out_ - distance);
      out_ += length;
    }
  }
};

}  // namespace

uint64_t Lz4PlainLength(const uint8_t* in, size_t size) {
  const uint8_t* const end = in + size;
  uint64_t total = 0;
  while (in != end) {
    const size_t token = *in++;
    uint64_t length = token >> 4;
    if (!Extend(length, in, end) || length > static_cast<size_t>(end - in)) break;
    total += length;
    in += length;
    if (end - in < 2) break;
    in += 2;
    length = token & 15;
    if (!Extend(length, in, end)) break;
    total += length + kMinMatch;
  }
  return total;
}

BlockStatus Lz4Decompress(const uint8_t* in, size_t size, uint8_t* out, size_t out_size,
                          const uint8_t* history, size_t history_size) {
  return Decoder(in, size, out, out_size).Run(history, history_size);
}

}  // namespace millrace
