#include "codec/bytes.h"
#include "codec/checksums.h"

#if defined(__x86_64__)
#include <nmmintrin.h>
#define MILLRACE_CRC_TARGET __attribute__((target("sse4.2")))
#elif defined(__aarch64__)
#include <asm/hwcap.h>
#include <sys/auxv.h>
#if defined(__clang__)
#define MILLRACE_CRC_TARGET __attribute__((target("crc")))
#else
#define MILLRACE_CRC_TARGET __attribute__((target("+crc")))
#endif
#endif

namespace millrace {
namespace {

constexpr uint32_t kPolynomial = 0x82F63B78;

// Advances a CRC register over a fixed number of zero bytes. That is linear in the register's
// bits, so it takes one look-up for each of its bytes.
class ZeroRun {
 public:
  constexpr explicit ZeroRun(size_t bytes) {
    // A step moves each bit down by one, so bit n ends up one step behind bit n - 1.
    uint32_t image = uint32_t{1} << 31;
    for (size_t step = 0; step < bytes * 8; step++) image = Step(image);
    for (int bit = 31; bit >= 0; bit--, image = Step(image)) {
      for (unsigned byte = 0; byte < 256; byte++) {
        if (byte >> (bit % 8) & 1) table_[bit / 8][byte] ^= image;
      }
    }
  }

  uint32_t operator()(uint32_t crc) const {
    return table_[0][crc & 255] ^ table_[1][crc >> 8 & 255] ^ table_[2][crc >> 16 & 255] ^
           table_[3][crc >> 24];
  }

 private:
  static constexpr uint32_t Step(uint32_t crc) { return crc >> 1 ^ (crc & 1 ? kPolynomial : 0); }

  uint32_t table_[4][256] = {};
};

#ifdef MILLRACE_CRC_TARGET

#if defined(__x86_64__)
bool HasInstructions() { return __builtin_cpu_supports("sse4.2"); }
MILLRACE_CRC_TARGET inline uint64_t AddWord(uint64_t crc, const uint8_t* at) {
  return _mm_crc32_u64(crc, Load<uint64_t>(at));
}
MILLRACE_CRC_TARGET inline uint32_t AddByte(uint32_t crc, uint8_t byte) {
  return _mm_crc32_u8(crc, byte);
}
#else
// Assembly, since some compilers hide the intrinsics unless the whole file is built for them.
bool HasInstructions() { return (getauxval(AT_HWCAP) & HWCAP_CRC32) != 0; }
MILLRACE_CRC_TARGET inline uint64_t AddWord(uint64_t crc, const uint8_t* at) {
  asm("crc32cx %w0, %w0, %x1" : "+r"(crc) : "r"(Load<uint64_t>(at)));
  return crc;
}
MILLRACE_CRC_TARGET inline uint32_t AddByte(uint32_t crc, uint8_t byte) {
  asm("crc32cb %w0, %w0, %w1" : "+r"(crc) : "r"(uint32_t{byte}));
  return crc;
}
#endif

MILLRACE_CRC_TARGET uint32_t WithInstructions(const uint8_t* data, size_t size) {
  // The instruction has a latency of three cycles and a throughput of one, so three lanes run at
  // once.
  constexpr size_t kLane = 256;
  static constexpr ZeroRun kSkipLane(kLane);
  uint64_t crc = 0xFFFFFFFF;
  for (; size >= 3 * kLane; data += 3 * kLane, size -= 3 * kLane) {
    uint64_t second = 0;
    uint64_t third = 0;
    for (size_t i = 0; i < kLane; i += 8) {
      crc = AddWord(crc, data + i);
      second = AddWord(second, data + kLane + i);
      third = AddWord(third, data + 2 * kLane + i);
    }
    const uint64_t two_lanes = kSkipLane(static_cast<uint32_t>(crc)) ^ second;
    crc = kSkipLane(static_cast<uint32_t>(two_lanes)) ^ third;
  }
  for (; size >= 8; data += 8, size -= 8) crc = AddWord(crc, data);
  auto rest = static_cast<uint32_t>(crc);
  for (size_t i = 0; i < size; i++) rest = AddByte(rest, data[i]);
  return ~rest;
}

#endif  // MILLRACE_CRC_TARGET

}  // namespace

uint32_t Crc32cPortable(const uint8_t* data, size_t size) {
  static constexpr ZeroRun kSkipWord(4);
  static constexpr ZeroRun kSkipByte(1);
  uint32_t crc = 0xFFFFFFFF;
  for (; size >= 4; data += 4, size -= 4) crc = kSkipWord(crc ^ Load<uint32_t>(data));
  for (size_t i = 0; i < size; i++) crc = kSkipByte(crc ^ data[i]);
  return ~crc;
}

uint32_t Crc32c(const uint8_t* data, size_t size) {
#ifdef MILLRACE_CRC_TARGET
  static const bool has_instructions = HasInstructions();
  if (has_instructions) return WithInstructions(data, size);
#endif
  return Crc32cPortable(data, size);
}

}  // namespace millrace
