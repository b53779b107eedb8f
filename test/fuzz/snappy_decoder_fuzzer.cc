#include "judge.h"

// The input is a block, as it is and with the length that its elements add up to put before it:
// a fuzzer would seldom guess that.
extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  using namespace millrace;
  static Judge judge("snappy");
  const Bytes input(data, data + size);
  Bytes completed;
  size_t varint = ReferenceDecoder(input).SnappyElements().value_or(Bytes(300)).size();
  for (; varint >= 0x80; varint >>= 7) completed.push_back(static_cast<uint8_t>(varint | 0x80));
  completed.push_back(static_cast<uint8_t>(varint));
  completed.insert(completed.end(), input.begin(), input.end());

  for (const Bytes& block : {input, completed}) {
    // The framing refuses a longer block before any decoder sees it.
    const size_t stated = ReferenceDecoder(block).Varint();
    if (stated > kSnappyMaxInput) continue;
    if (!SnappyDecodesAs(judge.Decode(block), block, stated)) abort();
  }
  return 0;
}
