#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "binding/uv_handle.h"
#include "io/poller.h"

namespace millrace {

// The sockets that Node's loop watches itself, in place of the poller, and when they move.
//
// Going through the poller's set costs each wake-up a system call and a second wake-up in the
// kernel. A batch shares that cost, but a socket that is ready alone bears all of it. So one that
// keeps waking the thread alone, and only waits for input, leaves the set for a uv_poll of its own.
// It goes back when it keeps being ready with others, to be batched and to take its turn. It also
// goes back to wait for anything else, since libuv hides errors and hang-ups.
class DirectWatches {
 public:
  using Serve = std::function<void(const ReadyEvent&)>;

  // `serve` is called while Node polls, for each socket that it finds ready.
  DirectWatches(uv_loop_t* node_loop, Poller& poller, Serve serve)
      : node_loop_(node_loop), poller_(poller), serve_(std::move(serve)) {}

  // For what the poller has collected, before it is served.
  void NoteBatch(const ReadyEvent* events, int count);
  // After each poll of Node's. A new watch keeps `owner` alive, which must keep this.
  void EndTurn(const std::shared_ptr<void>& owner);

  // Ends the socket's watch, if it has one. Nothing watches it then.
  void Drop(const Socket& socket);
  void DropAll() { watches_.clear(); }

 private:
  struct Watch : UvHandle<uv_poll_t> {
    ReadyEvent event;
  };

  static void OnPoll(uv_poll_t* poll, int status, int events);
  void OnReady(ReadyEvent event);
  void Score(Socket& socket) const;
  void Add(Socket& socket, std::shared_ptr<void> owner);

  uv_loop_t* const node_loop_;
  Poller& poller_;
  const Serve serve_;
  std::vector<OpenHandle<Watch>> watches_;  // By descriptor.
  // How many sockets have been ready in this turn, and in the last that had any.
  int ready_now_ = 0;
  int ready_before_ = 0;
  // The descriptor that leaves the set if the turn ends without another event, or -1.
  int candidate_ = -1;
};

}  // namespace millrace
