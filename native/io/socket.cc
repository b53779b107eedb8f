#include "io/socket.h"

#include <cstring>

#include "io/system.h"

namespace millrace {
namespace {

// The kernel spends more on each part of a gathered write than it costs to copy a small one.
constexpr size_t kSmallPart = 256;
constexpr size_t kMaxJoinedBytes = 16 * 1024;

int NameOf(int (*call)(int, sockaddr*, socklen_t*), int fd, Endpoint* out) {
  SocketAddress address;
  socklen_t length = sizeof address;
  const int result = SystemCall([&] { return call(fd, &address.any, &length); });
  if (result == 0) ToEndpoint(address, length, out);
  return result;
}

}  // namespace

int Socket::Bind(const Endpoint& address) const {
  SocketAddress name{};
  const socklen_t length = ToSocketAddress(address, family, &name);
  return SystemCall([&] { return bind(fd, &name.any, length); });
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

int Socket::Read(iovec* parts, size_t count) const {
  if (count != 1) return -EINVAL;
  return SystemCall([&] { return recv(fd, parts->iov_base, parts->iov_len, 0); });
}

int Socket::Write(iovec* parts, size_t count) const {
  const auto send_whole = [this](const void* data, size_t size) {
    return SystemCall([&] { return send(fd, data, size, MSG_NOSIGNAL); });
  };
  if (count == 1) return send_whole(parts->iov_base, parts->iov_len);

  size_t total = 0;
  for (size_t i = 0; i < count; i++) total += parts[i].iov_len;
  if (total <= kMaxJoinedBytes && total <= count * kSmallPart) {
    char joined[kMaxJoinedBytes];
    for (size_t i = 0, at = 0; i < count; at += parts[i++].iov_len) {
      const auto [data, size] = parts[i];
      // Every other part may be a frame's length, and a constant size needs no call.
      size == 4 ? std::memcpy(joined + at, data, 4) : std::memcpy(joined + at, data, size);
    }
    return send_whole(joined, total);
  }
  msghdr message{};
  message.msg_iov = parts;
  message.msg_iovlen = count;
  return SystemCall([&] { return sendmsg(fd, &message, MSG_NOSIGNAL); });
}

}  // namespace millrace
