#include <cstring>

#include "binding/arguments.h"
#include "binding/bindings.h"
#include "codec/checksums.h"

namespace millrace {
namespace {

using Info = Napi::CallbackInfo;

// The range that the arguments from `first` on give as array, offset and length.
Span<uint8_t> Range(const Info& info, size_t first) {
  return ToBytes(info[first], info[first + 1], info[first + 2]);
}

template <uint32_t (*Sum)(const uint8_t*, size_t)>
Napi::Value Checksum(const Info& info) {
  const auto bytes = Range(info, 0);
  return Number(info, Sum(bytes.data, bytes.size));
}

Napi::Value SeededXxh32(const Info& info) {
  const auto bytes = Range(info, 0);
  const auto seed = static_cast<uint32_t>(ToInteger(info[3], 0, UINT32_MAX));
  return Number(info, Xxh32(bytes.data, bytes.size, seed));
}

Napi::Value ContinueXxh32(const Info& info) {
  const auto bytes = Range(info, 0);
  const auto state = ToBytes(info[3]);
  Xxh32Stream stream;
  if (state.size != sizeof stream) {
    throw Napi::RangeError::New(info.Env(), "The state has the wrong length");
  }
  std::memcpy(&stream, state.data, sizeof stream);
  stream.Update(bytes.data, bytes.size);
  std::memcpy(state.data, &stream, sizeof stream);
  return Number(info, stream.Digest());
}

template <Napi::Value (*Body)(const Info&)>
void Export(Napi::Object exports, const char* name) {
  exports.Set(name, Napi::Function::New<Body>(exports.Env(), name));
}

}  // namespace

void ExportCodec(Napi::Object exports) {
  static_assert(sizeof(Xxh32Stream) == 40, "lib/codec/checksums.ts allocates the state");
  Export<Checksum<Crc32c>>(exports, "crc32c");
  Export<Checksum<Adler32>>(exports, "adler32");
  Export<SeededXxh32>(exports, "xxh32");
  Export<ContinueXxh32>(exports, "continueXxh32");
}

}  // namespace millrace
