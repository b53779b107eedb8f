#include <algorithm>
#include <vector>

#include "codec/lz4.h"
#include "codec/lz4_writer.h"

namespace millrace {
namespace {

using namespace lz4;

// These two bound the work for each byte, whatever the input.
constexpr int kMaxCandidates = 128;
constexpr size_t kLongEnough = 512;

// Links each position to the one before it whose four bytes have the same hash.
class HashChains {
 public:
  HashChains(const uint8_t* in, size_t size)
      : in_(in),
        match_end_(in + size - kLastLiterals),
        bits_(std::clamp(64 - __builtin_clzll(size), 8, 15)),
        heads_(size_t{1} << bits_),
        links_(std::min(size, kMaxDistance + 1)) {}

  // The longest match at `at` that is longer than `to_beat`, or one of length 0. `to_beat` is at
  // least 3, and `at` greater with each call.
  Match Find(size_t at, size_t to_beat) {
    while (linked_ <= at) Link(linked_++);
    const uint8_t* const here = in_ + at;
    const auto most = static_cast<size_t>(match_end_ - here);
    Match best{0, 0};
    size_t distance = 0;
    for (int tries = kMaxCandidates; tries > 0 && to_beat < most; tries--) {
      const size_t link = links_[(at - distance) & kMaxDistance];
      distance += link;
      if (link == 0 || distance > kMaxDistance) break;
      // Quick rejection: a longer match must also agree at the end of the best match so far.
      const uint8_t* const there = here - distance;
      if (Load<uint32_t>(there + to_beat - 3) != Load<uint32_t>(here + to_beat - 3)) continue;
      const size_t length = CommonLength(there, here, match_end_);
      if (length <= to_beat) continue;
      best = {to_beat = length, distance};
      if (length >= kLongEnough) break;
    }
    return best;
  }

 private:
  void Link(size_t at) {
    uint32_t& head = heads_[Load<uint32_t>(in_ + at) * 0x9E3779B1u >> (32 - bits_)];
    const size_t distance = at - head;
    links_[at & kMaxDistance] = static_cast<uint16_t>(distance > kMaxDistance ? 0 : distance);
    head = static_cast<uint32_t>(at);
  }

  const uint8_t* const in_;
  const uint8_t* const match_end_;
  const int bits_;
  std::vector<uint32_t> heads_;  // An unused one names position 0, which is only a poor candidate.
  std::vector<uint16_t> links_;  // Distances, in a ring. 0 ends a chain.
  size_t linked_ = 0;
};

// Lazy matching: advances `at` by a byte or two if the match there is longer by at least as much.
Match Postpone(HashChains& chains, size_t& at, size_t last_start, Match match) {
  for (size_t wait = 1; wait <= 2 && at + wait <= last_start && match.length < kLongEnough;) {
    const Match later = chains.Find(at + wait, match.length + wait - 1);
    if (later.length == 0) {
      wait++;
    } else {
      match = later;
      at += wait;
      wait = 1;
    }
  }
  return match;
}

}  // namespace

size_t Lz4CompressHigh(const uint8_t* in, size_t size, uint8_t* out) {
  BlockWriter block(in, size, out);
  if (size > kLastMatchStart) {
    HashChains chains(in, size);
    const size_t last_start = size - kLastMatchStart;
    for (size_t at = 1; at <= last_start;) {
      Match match = chains.Find(at, kMinMatch - 1);
      if (match.length == 0) {
        at++;
        continue;
      }
      match = Postpone(chains, at, last_start, match);
      block.Put(at, match);
      at = block.covered();
    }
  }
  return block.Finish();
}

}  // namespace millrace
