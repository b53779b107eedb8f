#pragma once

#include <memory>
#include <vector>

#include "binding/uv_handle.h"
#include "io/poller.h"

namespace millrace {

// The sockets that Node's loop watches itself, in place of the poller.
//
// Going through the poller's set costs each wake-up a system call and a second wake-up in the
// kernel. A batch shares that cost, but a socket that is ready alone bears all of it. So one that
// keeps waking the thread alone, and only waits for input, leaves the set for a uv_poll of its own.
// It goes back when it waits for anything else, since libuv hides errors and hang-ups.
class DirectWatches {
 public:
  // The rest of a batch is left to the set, so that neither can starve the other.
  static constexpr int kMaxReady = Poller::kMaxEvents / 2;

  DirectWatches(uv_loop_t* node_loop, Poller& poller) : node_loop_(node_loop), poller_(poller) {}

  // For an event that was the only one in the set, once it has been served. A new watch keeps
  // `owner` alive, which must keep this.
  void NoteLoneWakeUp(const ReadyEvent& event, std::shared_ptr<void> owner);
  // Ends the socket's watch, if it has one. Nothing watches it then.
  void Drop(const Socket& socket);
  void DropAll();

  // The sockets that Node's loop has found ready since the last call, `kMaxReady` at most.
  int TakeReady(ReadyEvent* out);

 private:
  struct Watch : UvHandle<uv_poll_t> {
    ReadyEvent event;
    uint64_t listed_in = 0;
  };

  static void OnPoll(uv_poll_t* poll, int status, int events);
  void List(Watch& watch);

  uv_loop_t* const node_loop_;
  Poller& poller_;
  std::vector<OpenHandle<Watch>> watches_;  // By descriptor.
  uint64_t batch_ = 1;
  int ready_count_ = 0;
  ReadyEvent ready_[kMaxReady];
};

}  // namespace millrace
