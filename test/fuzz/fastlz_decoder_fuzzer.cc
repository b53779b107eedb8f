#include <cstdlib>

#include "../native/codec_checks.h"

// The first two bytes are a plain length to try beside the right one. The rest is the block.
extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  if (size < 2) return 0;
  const millrace::Bytes block(data + 2, data + size);
  for (const int max_level : {1, 2}) {
    if (!millrace::FastLzDecodesAsReference(block, max_level, data[0] * 256 + data[1])) abort();
  }
  return 0;
}
