#include <cstring>

#include "binding/arguments.h"
#include "binding/bindings.h"
#include "codec/checksums.h"
#include "codec/fastlz.h"
#include "codec/lz4.h"
#include "codec/mask.h"
#include "codec/snappy.h"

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

// The input and the output of a block codec, which are its first six arguments.
struct Block {
  explicit Block(const Info& info) : env(info.Env()), in(Range(info, 0)), out(Range(info, 3)) {
    const auto from = reinterpret_cast<uintptr_t>(in.data);
    const auto to = reinterpret_cast<uintptr_t>(out.data);
    if (from < to + out.size && to < from + in.size) {
      throw Napi::RangeError::New(env, "The input and the output overlap");
    }
  }

  // The compressors do not check their output as they go.
  void CheckSizes(size_t max_input, size_t bound) const {
    if (in.size > max_input) throw Napi::RangeError::New(env, "The input is too long for a block");
    if (out.size < bound) throw Napi::RangeError::New(env, "The output has too little room");
  }

  Napi::Env env;
  Span<uint8_t> in;
  Span<uint8_t> out;
};

int Level(const Info& info) { return static_cast<int>(ToInteger(info[6], 1, 2)); }

Napi::Value CompressFastLz(const Info& info) {
  const Block block(info);
  block.CheckSizes(kFastLzMaxInput, FastLzBound(block.in.size));
  return Number(info, FastLzCompress(block.in.data, block.in.size, block.out.data, Level(info)));
}

Napi::Value DecompressFastLz(const Info& info) {
  const Block block(info);
  const BlockStatus status =
      FastLzDecompress(block.in.data, block.in.size, block.out.data, block.out.size, Level(info));
  return Number(info, static_cast<int>(status));
}

template <size_t (*Compress)(const uint8_t*, size_t, uint8_t*)>
Napi::Value CompressLz4(const Info& info) {
  const Block block(info);
  block.CheckSizes(kLz4MaxInput, Lz4Bound(block.in.size));
  return Number(info, Compress(block.in.data, block.in.size, block.out.data));
}

Napi::Value MeasureLz4(const Info& info) {
  const auto block = Range(info, 0);
  return Number(info, static_cast<double>(Lz4PlainLength(block.data, block.size)));
}

BlockStatus DecodeLz4(const Block& block, Span<uint8_t> history) {
  return Lz4Decompress(block.in.data, block.in.size, block.out.data, block.out.size, history.data,
                       history.size);
}

Napi::Value DecompressLz4(const Info& info) {
  return Number(info, static_cast<int>(DecodeLz4(Block(info), {nullptr, 0})));
}

Napi::Value DecompressLinkedLz4(const Info& info) {
  return Number(info, static_cast<int>(DecodeLz4(Block(info), ToBytes(info[6]))));
}

Napi::Value CompressSnappy(const Info& info) {
  const Block block(info);
  block.CheckSizes(kSnappyMaxInput, SnappyBound(block.in.size));
  return Number(info, SnappyCompress(block.in.data, block.in.size, block.out.data));
}

Napi::Value DecompressSnappy(const Info& info) {
  const Block block(info);
  const BlockStatus status =
      SnappyDecompress(block.in.data, block.in.size, block.out.data, block.out.size);
  return Number(info, static_cast<int>(status));
}

Napi::Value Mask(const Info& info) {
  const auto bytes = Range(info, 0);
  const auto key = static_cast<uint32_t>(ToInt32(info[3]));
  return Napi::Boolean::New(info.Env(), ApplyMask(bytes.data, bytes.size, key));
}

// Leaves an array alone if it shares its ArrayBuffer with other bytes, or that cannot be detached.
Napi::Value FreeArray(const Info& info) {
  const size_t size = ToBytes(info[0]).size;
  Napi::ArrayBuffer memory = info[0].As<Napi::Uint8Array>().ArrayBuffer();
  size_t whole = 0;
  const bool is_alone =
      napi_get_arraybuffer_info(info.Env(), memory, nullptr, &whole) == napi_ok && whole == size;
  return Napi::Boolean::New(info.Env(),
                            is_alone && napi_detach_arraybuffer(info.Env(), memory) == napi_ok);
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
  Export<CompressFastLz>(exports, "compressFastLz");
  Export<DecompressFastLz>(exports, "decompressFastLz");
  Export<CompressLz4<Lz4Compress>>(exports, "compressLz4");
  Export<CompressLz4<Lz4CompressHigh>>(exports, "compressLz4High");
  Export<MeasureLz4>(exports, "measureLz4");
  Export<DecompressLz4>(exports, "decompressLz4");
  Export<DecompressLinkedLz4>(exports, "decompressLinkedLz4");
  Export<CompressSnappy>(exports, "compressSnappy");
  Export<DecompressSnappy>(exports, "decompressSnappy");
  Export<Mask>(exports, "applyMask");
  Export<FreeArray>(exports, "freeArray");
}

}  // namespace millrace
