#pragma once

#include <napi.h>

#include <cstddef>
#include <cstdint>
#include <memory>

#include "memory/mapping.h"

// Checked conversions between JavaScript values and native ones. Each throws on a bad value. None
// runs JavaScript, so a pointer that one returns stays valid for the rest of the native call.
namespace millrace {

template <typename T>
struct Span {
  T* data;
  size_t size;
};

int64_t ToInteger(Napi::Value value, int64_t min, int64_t max);
inline int32_t ToInt32(Napi::Value value) {
  return static_cast<int32_t>(ToInteger(value, INT32_MIN, INT32_MAX));
}

// A detached array is empty.
Span<uint8_t> ToBytes(Napi::Value value);
Span<int32_t> ToWords(Napi::Value value);
// The `length` bytes from `offset` of a Uint8Array.
Span<uint8_t> ToBytes(Napi::Value value, Napi::Value offset, Napi::Value length);

// An ArrayBuffer over the whole mapping, which keeps the mapping alive.
Napi::ArrayBuffer ToArrayBuffer(Napi::Env env, const std::shared_ptr<Mapping>& mapping);

// Adds a function to `target` that calls `body(*state, info)`. The function shares ownership of the
// state, so it has no `this` that a caller could replace or use after it is freed.
template <typename State, typename Body>
void Define(Napi::Object target, const char* name, const std::shared_ptr<State>& state, Body body) {
  const auto call = [state, body](const Napi::CallbackInfo& info) { return body(*state, info); };
  target.Set(name, Napi::Function::New(target.Env(), call, name));
}

inline Napi::Value Number(const Napi::CallbackInfo& info, double value) {
  return Napi::Number::New(info.Env(), value);
}

}  // namespace millrace
