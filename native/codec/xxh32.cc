#include <algorithm>

#include "codec/bytes.h"
#include "codec/checksums.h"

namespace millrace {
namespace {

constexpr uint32_t kPrime1 = 0x9E3779B1;
constexpr uint32_t kPrime2 = 0x85EBCA77;
constexpr uint32_t kPrime3 = 0xC2B2AE3D;
constexpr uint32_t kPrime4 = 0x27D4EB2F;
constexpr uint32_t kPrime5 = 0x165667B1;
constexpr size_t kStripe = 16;

using Lanes = uint32_t[4];

uint32_t Rotate(uint32_t value, int bits) { return value << bits | value >> (32 - bits); }

void Start(Lanes& lanes, uint32_t seed) {
  lanes[0] = seed + kPrime1 + kPrime2;
  lanes[1] = seed + kPrime2;
  lanes[2] = seed;
  lanes[3] = seed - kPrime1;
}

uint32_t Round(uint32_t lane, const uint8_t* at) {
  lane = Rotate(lane + Load<uint32_t>(at) * kPrime2, 13) * kPrime1;
  // Keeps the lanes out of a vector register: SSE2 has no 32-bit multiply, and is slower here.
  asm("" : "+r"(lane));
  return lane;
}

// Takes the whole stripes, and returns where they end.
const uint8_t* Absorb(Lanes& lanes, const uint8_t* data, size_t size) {
  uint32_t a = lanes[0], b = lanes[1], c = lanes[2], d = lanes[3];
  for (; size >= kStripe; data += kStripe, size -= kStripe) {
    a = Round(a, data);
    b = Round(b, data + 4);
    c = Round(c, data + 8);
    d = Round(d, data + 12);
  }
  lanes[0] = a, lanes[1] = b, lanes[2] = c, lanes[3] = d;
  return data;
}

uint32_t Finish(const Lanes& lanes, uint32_t seed, uint64_t total, const uint8_t* tail) {
  uint32_t hash = total < kStripe ? seed + kPrime5
                                  : Rotate(lanes[0], 1) + Rotate(lanes[1], 7) +
                                        Rotate(lanes[2], 12) + Rotate(lanes[3], 18);
  hash += static_cast<uint32_t>(total);
  size_t left = total % kStripe;
  for (; left >= 4; tail += 4, left -= 4) {
    hash = Rotate(hash + Load<uint32_t>(tail) * kPrime3, 17) * kPrime4;
  }
  for (; left > 0; tail++, left--) hash = Rotate(hash + *tail * kPrime5, 11) * kPrime1;
  hash = (hash ^ hash >> 15) * kPrime2;
  hash = (hash ^ hash >> 13) * kPrime3;
  return hash ^ hash >> 16;
}

}  // namespace

uint32_t Xxh32(const uint8_t* data, size_t size, uint32_t seed) {
  Lanes lanes;
  Start(lanes, seed);
  const uint8_t* tail = Absorb(lanes, data, size);
  return Finish(lanes, seed, size, tail);
}

void Xxh32Stream::Update(const uint8_t* data, size_t size) {
  if (size == 0) return;
  if (total_ < kStripe) Start(lanes_, 0);
  const size_t held = total_ % kStripe;
  total_ += size;
  if (held > 0) {
    const size_t taken = std::min(size, kStripe - held);
    std::memcpy(tail_ + held, data, taken);
    if (held + taken < kStripe) return;
    Absorb(lanes_, tail_, kStripe);
    data += taken;
    size -= taken;
  }
  std::memcpy(tail_, Absorb(lanes_, data, size), size % kStripe);
}

uint32_t Xxh32Stream::Digest() const { return Finish(lanes_, 0, total_, tail_); }

}  // namespace millrace
