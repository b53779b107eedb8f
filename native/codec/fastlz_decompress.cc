#include "codec/block_reader.h"
#include "codec/fastlz.h"

namespace millrace {
namespace {

// The distance that, at level 2, says that two more bytes follow.
constexpr size_t kFarMark = 8192;

template <int kLevel>
class Decoder : BlockReader {
 public:
  using BlockReader::BlockReader;

  BlockStatus Run() {
    // The top bits of the first byte are the level.
    BlockStatus status = Literals((*in_++ & 31) + 1);
    while (status == BlockStatus::kOk) {
      DecodeFast();
      if (in_ == in_end_) return End();
      const size_t control = *in_++;
      status = control < 32 ? Literals(control + 1) : ReadMatch(control);
    }
    return status;
  }

 private:
  // The fast path: decodes instructions that need one wide copy and lie far from both ends. It
  // stops at any other instruction, valid or not, and leaves it to the fully checked path.
  void DecodeFast() {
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

  BlockStatus ReadMatch(size_t control) {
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
    return Match(distance, length);
  }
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
