#include "binding/direct_watches.h"

#include <sys/epoll.h>

#include <algorithm>
#include <new>
#include <utility>

namespace millrace {
namespace {

// By then the set has cost about what moving out of it does, so a short connection never pays.
constexpr uint32_t kLoneWakeUpsToMove = 4;

}  // namespace

void DirectWatches::NoteLoneWakeUp(const ReadyEvent& event, std::shared_ptr<void> owner) {
  Socket* socket = poller_.Find(event.fd);
  if (!socket || socket->generation != event.generation || socket->watched != EPOLLIN) return;
  if (++socket->lone_wake_ups < kLoneWakeUpsToMove) return;
  socket->lone_wake_ups = 0;

  // If any step fails, the socket stays in the set.
  std::unique_ptr<Watch> fresh;
  try {
    watches_.resize(std::max<size_t>(watches_.size(), event.fd + 1));
    fresh = std::make_unique<Watch>();
  } catch (const std::bad_alloc&) {
    return;
  }
  // libuv ends the process if the kernel refuses a watch. This call asks whether there is room for
  // one more, and leaving the set then frees another.
  if (uv_poll_init(node_loop_, fresh.get(), event.fd) < 0) return;
  OpenHandle<Watch> watch(fresh.release());
  watch->owner = std::move(owner);
  watch->data = this;
  // The read will tell data from an error or a hang-up.
  watch->event = {event.fd, event.generation, EPOLLIN};
  uv_unref(watch->handle());
  if (uv_poll_start(watch.get(), UV_READABLE, OnPoll) < 0) return;
  if (poller_.Watch(*socket, 0, event.generation) == 0) watches_[event.fd] = std::move(watch);
}

void DirectWatches::Drop(const Socket& socket) {
  if (static_cast<size_t>(socket.fd) < watches_.size()) watches_[socket.fd].reset();
}

void DirectWatches::DropAll() {
  watches_.clear();
  ready_count_ = 0;
}

int DirectWatches::TakeReady(ReadyEvent* out) {
  if (ready_count_ == 0) return 0;
  batch_++;
  for (int i = 0; i < ready_count_; i++) out[i] = ready_[i];
  return std::exchange(ready_count_, 0);
}

void DirectWatches::OnPoll(uv_poll_t* poll, int status, int) {
  // libuv gives up on a socket that has an error, but a datagram socket outlives one.
  if (status < 0) uv_poll_start(poll, UV_READABLE, OnPoll);
  static_cast<DirectWatches*>(poll->data)->List(*static_cast<Watch*>(poll));
}

void DirectWatches::List(Watch& watch) {
  // A busy loop asks the kernel several times in one turn.
  if (watch.listed_in == batch_) return;
  const ReadyEvent event = watch.event;
  if (ready_count_ < kMaxReady) {
    watch.listed_in = batch_;
    ready_[ready_count_++] = event;
    return;
  }
  // Under such a load the set costs nothing, and has the sockets take turns.
  Socket& socket = *poller_.Find(event.fd);
  if (poller_.Watch(socket, EPOLLIN, event.generation) == 0) Drop(socket);
}

}  // namespace millrace
