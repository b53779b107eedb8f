#include "io/socket.h"

#include "io/system.h"

namespace millrace {
namespace {

int NameOf(int (*call)(int, sockaddr*, socklen_t*), int fd, Endpoint* out) {
  SocketAddress address;
  socklen_t length = sizeof address;
  const int result = SystemCall([&] { return call(fd, &address.any, &length); });
  if (result == 0) ToEndpoint(address, length, out);
  return result;
}

}  // namespace

int Socket::Bind(const Endpoint& address) {
  SocketAddress name{};
  const socklen_t length = ToSocketAddress(address, family, &name);
  const int result = SystemCall([&] { return bind(fd, &name.any, length); });
  return result < 0 ? result : SocketFile::Claim(address, &file);
}

int Socket::Connect(const Endpoint& address) const {
  SocketAddress name{};
  const socklen_t length = ToSocketAddress(address, family, &name);
  return SystemCall([&] { return connect(fd, &name.any, length ? length : sizeof name.any); });
}

int Socket::Listen(int backlog) const {
  return SystemCall([&] { return listen(fd, backlog); });
}

int Socket::ShutDownOutput() const {
  return SystemCall([&] { return shutdown(fd, SHUT_WR); });
}

int Socket::LocalAddress(Endpoint* out) const { return NameOf(getsockname, fd, out); }

int Socket::PeerAddress(Endpoint* out) const { return NameOf(getpeername, fd, out); }

}  // namespace millrace
