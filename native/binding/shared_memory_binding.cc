#include <cstdint>

#include "binding/arguments.h"
#include "binding/bindings.h"

namespace millrace {
namespace {

// The memory that all threads of the process share. JavaScript gives it its layout, and the system
// gives it pages only where it is used.
constexpr size_t kWords = size_t{33} << 18;
int32_t shared_words[kWords];

void Clear(void* word) { __atomic_store_n(static_cast<int32_t*>(word), 0, __ATOMIC_SEQ_CST); }

}  // namespace

void ExportSharedMemory(Napi::Object exports) {
  const Napi::Env env = exports.Env();
  exports.Set("processMemory", Napi::Function::New(env, [](const Napi::CallbackInfo& info) {
                return Napi::ArrayBuffer::New(info.Env(), shared_words, sizeof shared_words);
              }));
  exports.Set("clearAtThreadEnd", Napi::Function::New(env, [](const Napi::CallbackInfo& info) {
                int32_t* word = &shared_words[ToInteger(info[0], 0, kWords - 1)];
                // Node aborts if the same hook is added twice.
                napi_remove_env_cleanup_hook(info.Env(), Clear, word);
                napi_add_env_cleanup_hook(info.Env(), Clear, word);
              }));
}

}  // namespace millrace
