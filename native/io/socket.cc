#include "io/socket.h"

#include <sys/sendfile.h>
#include <unistd.h>

#include <algorithm>
#include <new>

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

int ReadInt(int fd, int option) {
  int value = 0;
  socklen_t length = sizeof value;
  const int result =
      SystemCall([&] { return getsockopt(fd, SOL_SOCKET, option, &value, &length); });
  return result < 0 ? result : value;
}

}  // namespace

int DescribeSocket(int fd) {
  const int type = ReadInt(fd, SO_TYPE);
  if (type < 0) return type;
  if (!IsRecorded(fd)) return -EMFILE;
  const int domain = ReadInt(fd, SO_DOMAIN);
  if (domain != AF_INET && domain != AF_INET6 && domain != AF_UNIX) return kNoFamily;
  int traits = domain == AF_INET ? kIPv4 : domain == AF_INET6 ? kIPv6 : kUnix;
  constexpr int kMultipathTcp = 262;  // IPPROTO_MPTCP, which systemd can be asked for.
  const int protocol = ReadInt(fd, SO_PROTOCOL);
  const bool is_unix = domain == AF_UNIX;
  const bool is_tcp = protocol == IPPROTO_TCP || protocol == kMultipathTcp;
  if (type == SOCK_STREAM && (is_unix || is_tcp)) traits |= kIsStream;
  if (type == SOCK_DGRAM && (is_unix || protocol == IPPROTO_UDP)) traits |= kIsDatagram;
  if (ReadInt(fd, SO_ACCEPTCONN) > 0) traits |= kIsListening;
  Endpoint name{};
  if (NameOf(getpeername, fd, &name) == 0) traits |= kIsConnected;
  if (NameOf(getsockname, fd, &name) == 0 && (name.ip.tag & 0xffff) != 0) traits |= kIsBound;
  const uint8_t holds = descriptor_holds[fd].load();
  if (holds != 0) traits |= holds & kAdoptedBit ? kIsAdopted : kIsServed;
  return traits;
}

int Socket::Inherit(int descriptor) {
  if (!IsRecorded(descriptor) || original || CookieOf(descriptor) != CookieOf(fd)) return -EBADF;
  uint8_t holds = 0;
  if (!descriptor_holds[descriptor].compare_exchange_strong(holds, kAdoptedBit)) return -EBUSY;
  original.reset(new (std::nothrow) AdoptedDescriptor(descriptor));
  if (!original) {
    descriptor_holds[descriptor].fetch_and(static_cast<uint8_t>(~kAdoptedBit));
    return -ENOMEM;
  }
  int result = SystemCall([&] { return fcntl(fd, F_GETFL); });
  if (result >= 0) result = SystemCall([&] { return fcntl(fd, F_SETFL, result | O_NONBLOCK); });
  if (result >= 0) result = SystemCall([&] { return fcntl(descriptor, F_SETFD, FD_CLOEXEC); });
  if (result < 0) original->Disown();
  return result;
}

int Socket::Reset() const {
  // A zero linger time resets the connection at the last close. Disconnecting resets it now, even
  // if another process shares the socket, but some sandboxed kernels do not support that.
  const linger none{1, 0};
  setsockopt(fd, SOL_SOCKET, SO_LINGER, &none, sizeof none);
  return Connect(Endpoint{});
}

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

int Socket::SendFile(int file, int64_t position, size_t count) const {
  off_t offset = position;
  const int sent = SystemCall([&] { return sendfile(fd, file, &offset, count); });
  if (sent != -EINVAL && sent != -ENOSYS && sent != -EOPNOTSUPP) return sent;

  // Some files cannot be spliced, such as /proc/config.gz, and sendfile(2) advises to read and
  // write those. Bytes that the socket does not take are read again by the next call.
  char chunk[64 * 1024];
  const int length =
      SystemCall([&] { return pread(file, chunk, std::min(count, sizeof chunk), position); });
  if (length <= 0) return length;
  return SystemCall([&] { return send(fd, chunk, static_cast<size_t>(length), kSendFlags); });
}

int Socket::ShutDownOutput() const {
  return SystemCall([&] { return shutdown(fd, SHUT_WR); });
}

int Socket::LocalAddress(Endpoint* out) const { return NameOf(getsockname, fd, out); }

int Socket::PeerAddress(Endpoint* out) const { return NameOf(getpeername, fd, out); }

}  // namespace millrace
