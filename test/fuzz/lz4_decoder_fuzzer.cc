#include <cstring>

#include "judge.h"

// The first byte is a length of history, and the second a plain length to try beside the right
// one. The rest is the block.
extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace millrace;
  static Judge judge("lz4");
  static const Bytes noise = Noise(255, 1);
  if (size < 2) return 0;
  const Bytes history(noise.begin(), noise.begin() + data[0]);
  const Bytes block(data + 2, data + size);

  // lz4-napi wants the most that the block may hold before it.
  const auto limit = static_cast<uint32_t>(255 * block.size());
  Bytes prefixed(sizeof limit + block.size());
  std::memcpy(prefixed.data(), &limit, sizeof limit);
  std::copy(block.begin(), block.end(), prefixed.begin() + sizeof limit);
  if (!Lz4DecodesAs(judge.Decode(prefixed, history), block, history, data[1])) abort();
  return 0;
}
