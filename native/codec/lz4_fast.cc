#include "codec/lz4.h"
#include "codec/lz4_writer.h"
#include "codec/recent_positions.h"

namespace millrace {
namespace {

using namespace lz4;

template <int kHashedBytes>
size_t Compress(const uint8_t* in, size_t size, uint8_t* out) {
  BlockWriter block(in, size, out);
  RecentPositions<kHashedBytes> recent(in, size);
  const size_t last_start = size > kLastMatchStart ? size - kLastMatchStart : 0;
  for (size_t at = 1; at <= last_start;) {
    // A position from beyond the window stands for one inside it, which is only a poor candidate.
    const size_t distance = (at - recent.Exchange(at)) & kMaxDistance;
    const uint8_t* const here = in + at;
    if (Load<uint32_t>(here - distance) != Load<uint32_t>(here) || distance == 0) {
      at += StrideAfter(at - block.covered());
      continue;
    }
    const uint8_t* const rest = here + kMinMatch;
    const size_t more = CommonLength(rest - distance, rest, in + size - kLastLiterals);
    block.Put(at, {kMinMatch + more, distance});
    at = block.covered();
    if (at <= last_start) recent.Exchange(at - 2);
  }
  return block.Finish();
}

}  // namespace

size_t Lz4Compress(const uint8_t* in, size_t size, uint8_t* out) {
  // Hashing more bytes passes over the short matches, which cost the most time for what they save.
  // A short input has few others.
  return size < 32768 ? Compress<5>(in, size, out) : Compress<6>(in, size, out);
}

}  // namespace millrace
