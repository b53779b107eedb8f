#include "binding/direct_watches.h"

#include <sys/epoll.h>

#include <algorithm>
#include <new>
#include <utility>

namespace millrace {
namespace {

// A socket leaves the set with this score, and returns with 0. By then the wrong place has cost
// about what a move does, so neither a short connection nor a short burst pays for one.
constexpr int kTopScore = 4;

}  // namespace

// Even two sockets are cheaper as a batch. The last turn counts too, or whoever is first in every
// turn would always seem to be alone.
void DirectWatches::Score(Socket& socket) const {
  const bool is_alone = std::max(ready_now_, ready_before_) == 1;
  socket.lone_score = std::clamp(socket.lone_score + (is_alone ? 1 : -1), 0, kTopScore);
}

void DirectWatches::NoteBatch(const ReadyEvent* events, int count) {
  ready_now_ += count;
  for (int i = 0; i < count; i++) {
    Socket* socket = poller_.Find(events[i].fd);
    if (!socket) continue;
    Score(*socket);
    if (socket->lone_score == kTopScore) candidate_ = socket->fd;
  }
}

// Not sooner: libuv gives the kernel a new watch only when its next turn polls.
void DirectWatches::EndTurn(const std::shared_ptr<void>& owner) {
  if (ready_now_ == 0) return;
  ready_before_ = std::exchange(ready_now_, 0);
  Socket* socket = poller_.Find(std::exchange(candidate_, -1));
  if (!socket || ready_before_ > 1) return;
  // A handler may have changed what it waits for since, or given its number to another.
  if (socket->lone_score == kTopScore && socket->watched == EPOLLIN) Add(*socket, owner);
}

// If any step fails, the socket stays in the set.
void DirectWatches::Add(Socket& socket, std::shared_ptr<void> owner) {
  socket.lone_score = 0;
  std::unique_ptr<Watch> fresh;
  try {
    watches_.resize(std::max<size_t>(watches_.size(), socket.fd + 1));
    fresh = std::make_unique<Watch>();
  } catch (const std::bad_alloc&) {
    return;
  }
  // This fails if the kernel has no room for one more watch.
  if (uv_poll_init(node_loop_, fresh.get(), socket.fd) < 0) return;
  OpenHandle<Watch> watch(fresh.release());
  watch->owner = std::move(owner);
  watch->data = this;
  // The read will tell data from an error or a hang-up.
  watch->event = {socket.fd, socket.generation, EPOLLIN};
  uv_unref(watch->handle());
  if (uv_poll_start(watch.get(), UV_READABLE, OnPoll) < 0) return;
  if (poller_.Watch(socket, 0, socket.generation) < 0) return;
  socket.lone_score = kTopScore;
  watches_[socket.fd] = std::move(watch);
}

void DirectWatches::Drop(const Socket& socket) {
  if (static_cast<size_t>(socket.fd) < watches_.size()) watches_[socket.fd].reset();
}

void DirectWatches::OnPoll(uv_poll_t* poll, int status, int) {
  // libuv gives up on a socket that has an error, but a datagram socket outlives one.
  if (status < 0) uv_poll_start(poll, UV_READABLE, OnPoll);
  static_cast<DirectWatches*>(poll->data)->OnReady(static_cast<Watch*>(poll)->event);
}

void DirectWatches::OnReady(ReadyEvent event) {
  Socket& socket = *poller_.Find(event.fd);
  ready_now_++;
  Score(socket);
  if (socket.lone_score == 0 && poller_.Watch(socket, EPOLLIN, event.generation) == 0) Drop(socket);
  serve_(event);
}

}  // namespace millrace
