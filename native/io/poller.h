#pragma once

#include <cstdint>
#include <vector>

#include "io/socket.h"

namespace millrace {

struct ReadyEvent {
  int32_t fd;
  // The value given to `Watch`. It distinguishes a closed socket's event from one for a new socket
  // with the same descriptor.
  uint32_t generation;
  uint32_t events;
};

// One level-triggered epoll set, and the sockets that belong to it. Each call returns a count or a
// descriptor, or -errno. Every descriptor is non-blocking and close-on-exec.
class Poller {
 public:
  static constexpr int kMaxEvents = 256;

  Poller() = default;
  ~Poller() { Stop(); }
  Poller(const Poller&) = delete;
  Poller& operator=(const Poller&) = delete;

  // Returns the epoll descriptor.
  int Start();
  // Closes the set and every socket.
  void Stop();

  int Open(Family family, bool stream);
  // Duplicates a non-blocking socket that was opened elsewhere.
  int Duplicate(int fd, Family family);
  int Accept(const Socket& listener, Endpoint* peer);
  // Null unless `fd` is one of ours. The pointer is valid until the next socket is added.
  Socket* Find(int fd);
  void Close(Socket& socket);

  // EPOLLERR and EPOLLHUP cannot be masked, so with no events the socket leaves the set.
  int Watch(Socket& socket, uint32_t events, uint32_t generation);
  // Does not block. `out` has room for `kMaxEvents`.
  int Collect(ReadyEvent* out);

 private:
  int Adopt(int fd, Family family);

  int epoll_ = -1;
  std::vector<Socket> sockets_;  // By descriptor.
};

}  // namespace millrace
