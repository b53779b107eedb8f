#include "codec/lz4_high.h"

#include <algorithm>
#include <vector>

#include "codec/bytes.h"

namespace millrace {
namespace {

constexpr size_t kMinMatch = 4;
constexpr size_t kMaxDistance = 65535;
// The format's rules for the end of a block, on which fast decoders rely.
constexpr size_t kLastLiterals = 5;
constexpr size_t kLastMatchStart = 12;
// These two bound the work for each byte, whatever the input.
constexpr int kMaxCandidates = 128;
constexpr size_t kLongEnough = 512;

struct Match {
  size_t length;
  size_t distance;
};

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
      // A better match must agree where the best so far stops, which few candidates do.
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

// Writes what does not fit in a nibble, and returns the nibble.
uint8_t PutLength(uint8_t*& out, size_t length) {
  if (length < 15) return static_cast<uint8_t>(length);
  for (length -= 15; length >= 255; length -= 255) *out++ = 255;
  *out++ = static_cast<uint8_t>(length);
  return 15;
}

// A match of length 0 makes it the last sequence.
void PutSequence(uint8_t*& out, const uint8_t* literals, size_t count, Match match) {
  uint8_t* const token = out++;
  *token = static_cast<uint8_t>(PutLength(out, count) << 4);
  out = std::copy_n(literals, count, out);
  if (match.length == 0) return;
  *out++ = static_cast<uint8_t>(match.distance);
  *out++ = static_cast<uint8_t>(match.distance >> 8);
  *token |= PutLength(out, match.length - kMinMatch);
}

// Moves `at` on while waiting a byte or two gives a match that is longer by at least as much.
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

size_t Lz4CompressHigh(const uint8_t* in, size_t size, uint8_t* const start) {
  uint8_t* out = start;
  size_t written = 0;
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
      while (at > written && at > match.distance && in[at - 1] == in[at - 1 - match.distance]) {
        at--, match.length++;
      }
      PutSequence(out, in + written, at - written, match);
      written = at += match.length;
    }
  }
  PutSequence(out, in + written, size - written, {0, 0});
  return static_cast<size_t>(out - start);
}

}  // namespace millrace
