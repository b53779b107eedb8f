#pragma once

#include <uv.h>

#include <memory>

namespace millrace {

// A libuv handle that keeps `owner` alive until libuv has finished closing it.
template <typename Uv>
struct UvHandle : Uv {
  uv_handle_t* handle() { return reinterpret_cast<uv_handle_t*>(static_cast<Uv*>(this)); }

  std::shared_ptr<void> owner;
};

struct CloseHandle {
  template <typename Handle>
  void operator()(Handle* open) const {
    open->data = open;
    uv_close(open->handle(), [](uv_handle_t* done) { delete static_cast<Handle*>(done->data); });
  }
};

// Owns an initialised handle. Destroying the pointer stops its callbacks, and the memory is freed
// later.
template <typename Handle>
using OpenHandle = std::unique_ptr<Handle, CloseHandle>;

}  // namespace millrace
