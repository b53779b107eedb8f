#include "codec/block_reader.h"
#include "codec/snappy.h"

namespace millrace {
namespace {

using namespace snappy;

class Decoder : BlockReader {
 public:
  using BlockReader::BlockReader;

  BlockStatus Run() {
    BlockStatus status = ReadPlainLength();
    while (status == BlockStatus::kOk) {
      if (input_left() == 0) return End();
      const size_t tag = *in_++;
      status = (tag & 3) == kLiterals ? ReadLiterals((tag >> 2) + 1) : ReadMatch(tag);
    }
    return status;
  }

 private:
  BlockStatus ReadPlainLength() {
    uint64_t stated = 0;
    for (int shift = 0; shift < 35 && input_left() > 0; shift += 7) {
      stated |= uint64_t{*in_ & 0x7Fu} << shift;
      if (*in_++ >= 0x80) continue;
      if (stated == room()) return BlockStatus::kOk;
      return stated > room() ? BlockStatus::kTooLong : BlockStatus::kTooShort;
    }
    return BlockStatus::kCutShort;
  }

  BlockStatus ReadLiterals(size_t count) {
    if (count <= kWide && input_left() >= kWide && room() >= kWide) {
      CopyWide(out_, in_);
      in_ += count;
      out_ += count;
      return BlockStatus::kOk;
    }
    if (count <= kMaxShortRun) return Literals(count);
    const size_t bytes = count - kMaxShortRun;
    if (input_left() < bytes) return BlockStatus::kCutShort;
    uint64_t stated = 0;
    for (size_t i = 0; i < bytes; i++) stated |= uint64_t{in_[i]} << 8 * i;
    in_ += bytes;
    return Literals(stated + 1);
  }

  BlockStatus ReadMatch(size_t tag) {
    const size_t kind = tag & 3;
    const size_t bytes = kind + (kind == kMatch4);
    if (input_left() < bytes) return BlockStatus::kCutShort;
    // Uses masks instead of branches, because the first two element kinds alternate unpredictably.
    const size_t if_short = size_t{0} - (kind == kMatch1);
    const size_t length = (tag >> 2 & ~(if_short & 0x38)) + 1 + (if_short & 3);
    const size_t near = (in_[0] | size_t{in_[bytes - 1]} << 8) & ~(if_short & 0xFF00);
    const size_t distance = bytes == 4 ? Load<uint32_t>(in_) : near | (tag >> 5 << 8 & if_short);
    in_ += bytes;
    if (length > kWide || length > distance || distance > produced() || room() < kWide) {
      return Match(distance, length);
    }
    CopyWide(out_, out_ - distance);
    out_ += length;
    return BlockStatus::kOk;
  }
};

}  // namespace

BlockStatus SnappyDecompress(const uint8_t* in, size_t size, uint8_t* out, size_t out_size) {
  return Decoder(in, size, out, out_size).Run();
}

}  // namespace millrace
