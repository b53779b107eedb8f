#include "binding/watcher.h"

#include <new>
#include <utility>

namespace millrace {

int Watcher::Start(const std::shared_ptr<Loop>& loop, Napi::Function callback) {
  uv_loop_t* node_loop;
  if (napi_get_uv_event_loop(callback.Env(), &node_loop) != napi_ok) return -EINVAL;
  const auto watcher = std::make_shared<Watcher>(loop, node_loop, callback);
  const int epoll = loop->poller.Start();
  if (epoll < 0) return epoll;
  loop->watcher = watcher.get();
  const int result = watcher->Attach(node_loop, epoll);
  if (result < 0) watcher->Stop();
  return result;
}

Watcher::Watcher(std::shared_ptr<Loop> loop, uv_loop_t* node_loop, Napi::Function callback)
    : loop_(std::move(loop)),
      env_(callback.Env()),
      callback_(Napi::Persistent(callback)),
      direct_(node_loop, loop_->poller, [this](const ReadyEvent& event) {
        loop_->tables.ready[0] = event;
        Call(1);
      }) {}

Watcher::~Watcher() {
  // The cleanup hook keeps the environment alive, so it is removed only after the callback's
  // reference.
  callback_.Reset();
  if (hook_) napi_remove_async_cleanup_hook(hook_);
}

int Watcher::Attach(uv_loop_t* node_loop, int epoll) {
  std::unique_ptr<UvHandle<uv_poll_t>> poll(new (std::nothrow) UvHandle<uv_poll_t>());
  std::unique_ptr<UvHandle<uv_check_t>> check(new (std::nothrow) UvHandle<uv_check_t>());
  if (!poll || !check) return -ENOMEM;
  const int result = uv_poll_init(node_loop, poll.get(), epoll);
  if (result < 0) return result;
  uv_check_init(node_loop, check.get());
  poll->owner = check->owner = shared_from_this();
  poll->data = check->data = this;
  poll_.reset(poll.release());
  after_poll_.reset(check.release());

  // A thread may end at any moment. It must then wait until the handles have closed.
  napi_add_async_cleanup_hook(
      env_, [](napi_async_cleanup_hook_handle, void* self) { static_cast<Watcher*>(self)->Stop(); },
      this, &hook_);
  uv_check_start(after_poll_.get(), [](uv_check_t* check) {
    auto* self = static_cast<Watcher*>(check->data);
    self->direct_.EndTurn(self->after_poll_->owner);
  });
  uv_unref(after_poll_->handle());
  return uv_poll_start(poll_.get(), UV_READABLE, [](uv_poll_t* poll, int, int) {
    static_cast<Watcher*>(poll->data)->ServeSet();
  });
}

void Watcher::Stop() {
  if (loop_->watcher != this) return;
  loop_->watcher = nullptr;
  direct_.DropAll();
  after_poll_.reset();
  poll_.reset();
  loop_->poller.Stop();
  loop_->streams.Reset(false);
}

void Watcher::KeepAlive(bool keep) { keep ? uv_ref(poll_->handle()) : uv_unref(poll_->handle()); }

int Watcher::Watch(Socket& socket, uint32_t events, uint32_t generation) {
  direct_.Drop(socket);
  return loop_->poller.Watch(socket, events, generation);
}

void Watcher::Close(Socket& socket) {
  direct_.Drop(socket);
  loop_->poller.Close(socket);
}

void Watcher::ServeSet() {
  const int count = loop_->poller.Collect(loop_->tables.ready);
  if (count <= 0) return;
  direct_.NoteBatch(loop_->tables.ready, count);
  Call(count);
}

void Watcher::Call(int count) {
  CallOnce(count);
  while (std::exchange(loop_->tables.call_again, 0)) CallOnce(0);
}

// Uses the C API, because any call may fail in a worker that is being terminated, and nothing could
// catch a C++ exception here.
void Watcher::CallOnce(int count) {
  const napi_env env = env_;
  napi_handle_scope scope;
  if (napi_open_handle_scope(env, &scope) != napi_ok) return;
  napi_value callback, argument, result, error;
  bool threw = false;
  // No async context is set here, because each channel runs its events in its own context.
  if (napi_get_reference_value(env, callback_, &callback) == napi_ok &&
      napi_create_int32(env, count, &argument) == napi_ok &&
      napi_make_callback(env, nullptr, callback, callback, 1, &argument, &result) != napi_ok &&
      napi_is_exception_pending(env, &threw) == napi_ok && threw &&
      napi_get_and_clear_last_exception(env, &error) == napi_ok) {
    napi_fatal_exception(env, error);
  }
  napi_close_handle_scope(env, scope);
}

}  // namespace millrace
