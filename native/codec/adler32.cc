#include <algorithm>

#include "codec/checksums.h"

// SSE2 and NEON are part of their architectures, so there is nothing to choose at run time.
#if defined(__x86_64__)
#include <emmintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

namespace millrace {
namespace {

constexpr uint32_t kModulus = 65521;
constexpr size_t kRow = 16;
// A column of this many rows sums to less than 2^15, and so fits a signed 16-bit lane.
constexpr size_t kMaxRows = 128;

// For n bytes: their sum, and the sum of byte i times n - i.
struct Sums {
  uint32_t plain;
  uint32_t weighted;
};

Sums SumBytes(const uint8_t* data, size_t size) {
  Sums sums{0, 0};
  for (size_t i = 0; i < size; i++) sums.weighted += sums.plain += data[i];
  return sums;
}

// A byte's weight is 16 for each row after its own, plus 16 less its column. So the loop only
// adds, and the columns are multiplied once at the end.
#if defined(__x86_64__)

uint32_t Total(__m128i lanes) {
  lanes = _mm_add_epi32(lanes, _mm_srli_si128(lanes, 8));
  return static_cast<uint32_t>(_mm_cvtsi128_si32(_mm_add_epi32(lanes, _mm_srli_si128(lanes, 4))));
}

Sums SumRows(const uint8_t* data, size_t rows) {
  const __m128i zero = _mm_setzero_si128();
  __m128i plain = zero, earlier = zero, left = zero, right = zero;
  for (; rows > 0; rows--, data += kRow) {
    const __m128i row = _mm_loadu_si128(reinterpret_cast<const __m128i*>(data));
    earlier = _mm_add_epi32(earlier, plain);
    plain = _mm_add_epi32(plain, _mm_sad_epu8(row, zero));
    left = _mm_add_epi16(left, _mm_unpacklo_epi8(row, zero));
    right = _mm_add_epi16(right, _mm_unpackhi_epi8(row, zero));
  }
  left = _mm_madd_epi16(left, _mm_setr_epi16(16, 15, 14, 13, 12, 11, 10, 9));
  right = _mm_madd_epi16(right, _mm_setr_epi16(8, 7, 6, 5, 4, 3, 2, 1));
  return {Total(plain), Total(earlier) * 16 + Total(_mm_add_epi32(left, right))};
}

#elif defined(__aarch64__)

Sums SumRows(const uint8_t* data, size_t rows) {
  static constexpr uint16_t kWeights[] = {16, 15, 14, 13, 12, 11, 10, 9, 8, 7, 6, 5, 4, 3, 2, 1};
  uint32x4_t plain = vdupq_n_u32(0), earlier = plain;
  uint16x8_t left = vdupq_n_u16(0), right = left;
  for (; rows > 0; rows--, data += kRow) {
    const uint8x16_t row = vld1q_u8(data);
    earlier = vaddq_u32(earlier, plain);
    plain = vpadalq_u16(plain, vpaddlq_u8(row));
    left = vaddw_u8(left, vget_low_u8(row));
    right = vaddw_u8(right, vget_high_u8(row));
  }
  uint32x4_t weighted = vshlq_n_u32(earlier, 4);
  weighted = vmlal_u16(weighted, vget_low_u16(left), vld1_u16(kWeights));
  weighted = vmlal_u16(weighted, vget_high_u16(left), vld1_u16(kWeights + 4));
  weighted = vmlal_u16(weighted, vget_low_u16(right), vld1_u16(kWeights + 8));
  weighted = vmlal_u16(weighted, vget_high_u16(right), vld1_u16(kWeights + 12));
  return {vaddvq_u32(plain), vaddvq_u32(weighted)};
}

#else

Sums SumRows(const uint8_t* data, size_t rows) { return SumBytes(data, rows * kRow); }

#endif

}  // namespace

uint32_t Adler32(const uint8_t* data, size_t size) {
  uint32_t a = 1;
  uint32_t b = 0;
  while (size > 0) {
    const size_t rows = std::min(size / kRow, kMaxRows);
    const size_t taken = rows > 0 ? rows * kRow : size;
    const Sums sums = rows > 0 ? SumRows(data, rows) : SumBytes(data, size);
    b = (b + a * static_cast<uint32_t>(taken) + sums.weighted) % kModulus;
    a = (a + sums.plain) % kModulus;
    data += taken;
    size -= taken;
  }
  return b << 16 | a;
}

}  // namespace millrace
