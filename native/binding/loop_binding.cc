#include <cstddef>

#include "binding/bindings.h"
#include "binding/loop.h"
#include "binding/watcher.h"

namespace millrace {
namespace {

using Info = const Napi::CallbackInfo&;

Napi::Value CreateLoop(Info info) {
  const auto memory = Mapping::Create(sizeof(Tables));
  if (!memory) throw Napi::Error::New(info.Env(), "Out of memory");
  const auto loop = std::make_shared<Loop>(memory);
  auto result = Napi::Object::New(info.Env());

  const auto buffer = ToArrayBuffer(info.Env(), memory);
  const auto share = [&](const char* name, size_t offset, size_t size) {
    result.Set(name, Napi::Int32Array::New(info.Env(), size / 4, buffer, offset));
  };
  share("addresses", offsetof(Tables, addresses), sizeof(Tables::addresses));
  share("ready", offsetof(Tables, ready), sizeof(Tables::ready));
  share("callAgain", offsetof(Tables, call_again), sizeof(Tables::call_again));
  share("received", offsetof(Tables, received), sizeof(Tables::received));
  share("outgoing", offsetof(Tables, outgoing), sizeof(Tables::outgoing));
  share("transfers", offsetof(Tables, transfers), sizeof(Tables::transfers));
  share("parts", offsetof(Tables, parts), sizeof(Tables::parts));

  Define(result, "start", loop, [loop](Loop&, Info call) {
    if (!call[0].IsFunction()) throw Napi::TypeError::New(call.Env(), "Expected a function");
    const bool may_use_ring = ToInteger(call[1], 0, 1);
    const int result = Watcher::Start(loop, call[0].As<Napi::Function>());
    if (result == 0) loop->streams.Reset(may_use_ring);
    return Number(call, result);
  });
  Define(result, "stop", loop, [](Loop& self, Info) {
    if (self.watcher) self.watcher->Stop();
  });
  Define(result, "keepAlive", loop, [](Loop& self, Info call) {
    const bool keep = ToInteger(call[0], 0, 1);
    if (self.watcher) self.watcher->KeepAlive(keep);
  });
  DefineSocketCalls(result, loop);
  DefineTransfers(result, loop);
  return result;
}

}  // namespace

void ExportLoop(Napi::Object exports) {
  exports.Set("createLoop", Napi::Function::New(exports.Env(), CreateLoop, "createLoop"));
}

}  // namespace millrace
