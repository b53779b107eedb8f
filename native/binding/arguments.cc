#include "binding/arguments.h"

#include <string>

namespace millrace {
namespace {

template <typename T>
Span<T> ToSpan(Napi::Value value, napi_typedarray_type wanted, const char* complaint) {
  napi_typedarray_type type;
  size_t length;
  void* data;
  if (napi_get_typedarray_info(value.Env(), value, &type, &length, &data, nullptr, nullptr) !=
          napi_ok ||
      type != wanted) {
    throw Napi::TypeError::New(value.Env(), complaint);
  }
  // An empty array may have a null data pointer, which must not be passed to memcpy.
  static T nothing[1];
  if (data == nullptr || length == 0) return {nothing, 0};
  return {static_cast<T*>(data), length};
}

}  // namespace

int64_t ToInteger(Napi::Value value, int64_t min, int64_t max) {
  double number;
  if (napi_get_value_double(value.Env(), value, &number) != napi_ok) {
    throw Napi::TypeError::New(value.Env(), "Expected a number");
  }
  if (!(number >= static_cast<double>(min) && number <= static_cast<double>(max)) ||
      number != static_cast<double>(static_cast<int64_t>(number))) {
    throw Napi::RangeError::New(value.Env(), "Expected an integer from " + std::to_string(min) +
                                                 " to " + std::to_string(max));
  }
  return static_cast<int64_t>(number);
}

Span<uint8_t> ToBytes(Napi::Value value) {
  return ToSpan<uint8_t>(value, napi_uint8_array, "Expected a Uint8Array");
}

Span<int32_t> ToWords(Napi::Value value) {
  return ToSpan<int32_t>(value, napi_int32_array, "Expected an Int32Array");
}

Span<uint8_t> ToBytes(Napi::Value value, Napi::Value offset, Napi::Value length) {
  const auto bytes = ToBytes(value);
  const auto size = static_cast<int64_t>(bytes.size);
  const int64_t start = ToInteger(offset, 0, size);
  return {bytes.data + start, static_cast<size_t>(ToInteger(length, 0, size - start))};
}

Napi::ArrayBuffer ToArrayBuffer(Napi::Env env, const std::shared_ptr<Mapping>& mapping) {
  using Share = std::shared_ptr<Mapping>;
  // If the call fails, Node may already have run the finalizer, so the reference is never freed
  // here.
  napi_value buffer;
  const napi_status status = napi_create_external_arraybuffer(
      env, mapping->data(), mapping->length(),
      [](napi_env, void*, void* share) { delete static_cast<Share*>(share); }, new Share(mapping),
      &buffer);
  if (status != napi_ok) throw Napi::Error::New(env);
  return Napi::ArrayBuffer(env, buffer);
}

}  // namespace millrace
