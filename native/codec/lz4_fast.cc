#include "codec/lz4.h"
#include "codec/lz4_writer.h"
#include "codec/recent_positions.h"

namespace millrace {
namespace {

using namespace lz4;

// This many positions are looked up together. Testing one takes two dependent loads and an often
// mispredicted branch, so it pays to have the next loads in flight. A match must end beyond the
// group, or a position could later match itself.
constexpr size_t kGroup = 4;
static_assert(kGroup <= kMinMatch);

// Flattened, so that the writer's state stays in registers.
template <bool kIsShort, bool kFitsWindow>
__attribute__((flatten)) size_t Compress(const uint8_t* in, size_t size, uint8_t* out) {
  BlockWriter block(in, size, out);
  // Hashing more bytes skips short matches, which cost the most time for what they save. A short
  // input has few long matches, so it is searched more closely.
  RecentPositions<kIsShort ? 5 : 6> recent(in, size);
  const size_t last_start = size > kLastMatchStart ? size - kLastMatchStart : 0;
  for (size_t at = 1; at <= last_start;) {
    size_t candidates[kGroup];
    for (size_t i = 0; i < kGroup; i++) {
      const size_t seen = recent.Exchange(at + i);
      // A position outside the window aliases one inside it, which is harmless: it is just a poor
      // candidate.
      candidates[i] = kFitsWindow ? seen : at + i - ((at + i - seen) & kMaxDistance);
    }
    size_t distance = 0;
    for (const size_t earlier : candidates) {
      if (Load<uint32_t>(in + earlier) == Load<uint32_t>(in + at) &&
          (kFitsWindow || earlier < at)) {
        distance = at - earlier;
        break;
      }
      at++;
    }
    if (distance == 0) {
      at += (kIsShort ? 2 : 4) * (StrideAfter(at - block.covered()) - 1);
      continue;
    }
    if (at > last_start) break;
    const uint8_t* const rest = in + at + kMinMatch;
    const size_t more = CommonLength(rest - distance, rest, in + size - kLastLiterals);
    block.Put(at, {kMinMatch + more, distance});
    at = block.covered();
    if (kIsShort && at <= last_start) recent.Exchange(at - 2);
  }
  return block.Finish();
}

}  // namespace

size_t Lz4Compress(const uint8_t* in, size_t size, uint8_t* out) {
  if (size < 32768) return Compress<true, true>(in, size, out);
  return size <= kMaxDistance + 1 ? Compress<false, true>(in, size, out)
                                  : Compress<false, false>(in, size, out);
}

}  // namespace millrace
