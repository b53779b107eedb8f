#include <uv.h>

#include <cstddef>

#include "binding/bindings.h"
#include "binding/loop.h"

namespace millrace {

// Ties a started loop to Node's: libuv watches the epoll descriptor, never the sockets, whose
// errors it would turn into EBADF. It deletes itself once libuv has let go of its handle.
class Watcher {
 public:
  // Returns 0 or -errno.
  static int Start(const std::shared_ptr<Loop>& loop, Napi::Function callback) {
    uv_loop_t* node_loop;
    if (napi_get_uv_event_loop(callback.Env(), &node_loop) != napi_ok) return -EINVAL;
    std::unique_ptr<Watcher> watcher(new Watcher(loop, callback));
    const int epoll = loop->poller.Start();
    if (epoll < 0) return epoll;
    const int result = uv_poll_init(node_loop, &watcher->poll_, epoll);
    if (result < 0) {
      loop->poller.Stop();
      return result;
    }
    Watcher* self = loop->watcher = watcher.release();
    self->poll_.data = self;
    // A thread may end at any moment. It then waits for the handle to close before it goes on.
    napi_add_async_cleanup_hook(
        self->env_,
        [](napi_async_cleanup_hook_handle, void* data) { static_cast<Watcher*>(data)->Stop(); },
        self, &self->hook_);
    return uv_poll_start(&self->poll_, UV_READABLE, [](uv_poll_t* poll, int, int) {
      static_cast<Watcher*>(poll->data)->Dispatch();
    });
  }

  void Stop() {
    if (loop_->watcher != this) return;
    loop_->watcher = nullptr;
    uv_close(handle(), [](uv_handle_t* closed) {
      auto* self = static_cast<Watcher*>(closed->data);
      // The hook keeps the environment alive, so it goes after the reference to the callback.
      const auto hook = self->hook_;
      delete self;
      if (hook) napi_remove_async_cleanup_hook(hook);
    });
    loop_->poller.Stop();
    loop_->streams.Reset(false);
  }

  void KeepAlive(bool keep) { keep ? uv_ref(handle()) : uv_unref(handle()); }

 private:
  Watcher(std::shared_ptr<Loop> loop, Napi::Function callback)
      : loop_(std::move(loop)), env_(callback.Env()), callback_(Napi::Persistent(callback)) {}

  uv_handle_t* handle() { return reinterpret_cast<uv_handle_t*>(&poll_); }

  // Plain Node-API: in a worker that is being terminated any call may fail, and a C++ exception
  // would have nowhere to go.
  void Dispatch() {
    const int count = loop_->poller.CollectReady(loop_->tables.ready);
    napi_handle_scope scope;
    if (count <= 0 || napi_open_handle_scope(env_, &scope) != napi_ok) return;
    napi_value callback, argument, result, error;
    bool threw = false;
    // No async context of its own: each channel's events run in that channel's.
    if (napi_get_reference_value(env_, callback_, &callback) == napi_ok &&
        napi_create_int32(env_, count, &argument) == napi_ok &&
        napi_make_callback(env_, nullptr, callback, callback, 1, &argument, &result) != napi_ok &&
        napi_is_exception_pending(env_, &threw) == napi_ok && threw &&
        napi_get_and_clear_last_exception(env_, &error) == napi_ok) {
      napi_fatal_exception(env_, error);
    }
    napi_close_handle_scope(env_, scope);
  }

  const std::shared_ptr<Loop> loop_;
  const napi_env env_;
  Napi::FunctionReference callback_;
  napi_async_cleanup_hook_handle hook_ = nullptr;
  uv_poll_t poll_;
};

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
