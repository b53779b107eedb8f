#include "io/poller.h"

#include <fcntl.h>
#include <sys/epoll.h>
#include <unistd.h>

#include <new>

#include "io/system.h"

namespace millrace {

constexpr int kSocketFlags = SOCK_NONBLOCK | SOCK_CLOEXEC;

int Poller::Start() {
  if (epoll_ >= 0) return -EALREADY;
  const int fd = SystemCall([] { return epoll_create1(EPOLL_CLOEXEC); });
  if (fd >= 0) epoll_ = fd;
  return fd;
}

void Poller::Stop() {
  if (epoll_ < 0) return;
  for (Socket& socket : sockets_) {
    if (socket.fd >= 0) Close(socket);
  }
  sockets_.clear();
  close(epoll_);
  epoll_ = -1;
}

int Poller::Open(Family family, bool stream) {
  if (epoll_ < 0) return -EBADF;
  if (family != kIPv4 && family != kIPv6 && family != kUnix) return -EAFNOSUPPORT;
  const int domain = family == kIPv4 ? AF_INET : family == kIPv6 ? AF_INET6 : AF_UNIX;
  const int type = (stream ? SOCK_STREAM : SOCK_DGRAM) | kSocketFlags;
  return Adopt(SystemCall([&] { return socket(domain, type, 0); }), family);
}

int Poller::Duplicate(int fd, Family family) {
  if (epoll_ < 0) return -EBADF;
  return Adopt(SystemCall([&] { return fcntl(fd, F_DUPFD_CLOEXEC, 0); }), family);
}

int Poller::Accept(const Socket& listener, Endpoint* peer) {
  SocketAddress address;
  socklen_t length = sizeof address;
  const int fd =
      SystemCall([&] { return accept4(listener.fd, &address.any, &length, kSocketFlags); });
  if (fd >= 0) ToEndpoint(address, length, peer);
  return Adopt(fd, listener.family);
}

int Poller::Adopt(int fd, Family family) {
  if (fd < 0) return fd;
  try {
    if (static_cast<size_t>(fd) >= sockets_.size()) sockets_.resize(fd + 1);
  } catch (const std::bad_alloc&) {
    close(fd);
    return -ENOMEM;
  }
  sockets_[fd] = {fd, family};
  return fd;
}

Socket* Poller::Find(int fd) {
  if (fd < 0 || static_cast<size_t>(fd) >= sockets_.size()) return nullptr;
  return sockets_[fd].fd == fd ? &sockets_[fd] : nullptr;
}

void Poller::Close(Socket& socket) {
  // Remove it explicitly: a child process between fork and exec shares the socket, which would keep
  // it in the set.
  Watch(socket, 0, 0);
  // Remove the file before the close, after which another server may take its name.
  socket.file.reset();
  // Never retried: the descriptor is gone even after EINTR, and may be another thread's by now.
  close(socket.fd);
  socket = {};
}

int Poller::Watch(Socket& socket, uint32_t events, uint32_t generation) {
  events &= EPOLLIN | EPOLLOUT;
  if (events == socket.watched) return 0;
  const int operation = !events ? EPOLL_CTL_DEL : socket.watched ? EPOLL_CTL_MOD : EPOLL_CTL_ADD;
  epoll_event event{};
  event.events = events;
  event.data.u64 = uint64_t{generation} << 32 | static_cast<uint32_t>(socket.fd);
  const int result = SystemCall([&] { return epoll_ctl(epoll_, operation, socket.fd, &event); });
  if (result < 0) return result;
  socket.watched = events;
  socket.generation = generation;
  socket.lone_score = 0;
  return 0;
}

int Poller::Collect(ReadyEvent* out) {
  epoll_event events[kMaxEvents];
  const int count = SystemCall([&] { return epoll_wait(epoll_, events, kMaxEvents, 0); });
  for (int i = 0; i < count; i++) {
    const uint64_t data = events[i].data.u64;
    out[i] = {static_cast<int32_t>(data), static_cast<uint32_t>(data >> 32), events[i].events};
  }
  return count;
}

}  // namespace millrace
