#include <cstdlib>

#include "../native/codec_checks.h"

// The first two bytes give a number of zeros to put in the middle of the rest, so that a short
// input can reach the edges of the windows.
extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  if (size < 3) return 0;
  millrace::Bytes plain(data + 2, data + size);
  plain.insert(plain.begin() + plain.size() / 2, data[0] * 256 + data[1], 0);
  plain.shrink_to_fit();
  if (!millrace::Lz4RoundTrips(plain)) abort();
  plain.resize(std::min(plain.size(), millrace::kSnappyMaxInput));
  plain.shrink_to_fit();
  if (!millrace::SnappyRoundTrips(plain)) abort();
  plain.resize(std::min(plain.size(), millrace::kFastLzMaxInput));
  plain.shrink_to_fit();
  if (!millrace::FastLzRoundTrips(plain, 1) || !millrace::FastLzRoundTrips(plain, 2)) abort();
  return 0;
}
