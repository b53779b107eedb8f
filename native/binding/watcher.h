#pragma once

#include <memory>

#include "binding/direct_watches.h"
#include "binding/loop.h"
#include "binding/uv_handle.h"

namespace millrace {

// Connects a started loop to Node's event loop, and calls JavaScript with the ready sockets: a
// batch from the poller's set, or one socket that is watched directly. The call is made inside
// Node's poll phase, as for Node's own sockets, because a busy loop polls dozens of times before
// its next phase. The watcher is owned by its libuv handles.
class Watcher : public std::enable_shared_from_this<Watcher> {
 public:
  // Returns 0 or -errno.
  static int Start(const std::shared_ptr<Loop>& loop, Napi::Function callback);

  Watcher(std::shared_ptr<Loop> loop, uv_loop_t* node_loop, Napi::Function callback);
  ~Watcher();

  // Closes the set and every socket.
  void Stop();
  void KeepAlive(bool keep);

  // These work like the poller's methods, whether the socket is in its set or is watched directly.
  int Watch(Socket& socket, uint32_t events, uint32_t generation);
  void Close(Socket& socket);

 private:
  int Attach(uv_loop_t* node_loop, int epoll);
  void ServeSet();
  void Call(int count);
  void CallOnce(int count);

  const std::shared_ptr<Loop> loop_;
  const napi_env env_;
  Napi::FunctionReference callback_;
  napi_async_cleanup_hook_handle hook_ = nullptr;
  OpenHandle<UvHandle<uv_poll_t>> poll_;
  OpenHandle<UvHandle<uv_check_t>> after_poll_;
  DirectWatches direct_;
};

}  // namespace millrace
