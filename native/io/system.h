#pragma once

#include <netinet/udp.h>
#include <sys/socket.h>

#include <cerrno>

// Older C libraries lack these, although the kernel under them may have the feature.
#ifndef UDP_SEGMENT
#define UDP_SEGMENT 103
#endif
#ifndef UDP_GRO
#define UDP_GRO 104
#endif

namespace millrace {

// O_NONBLOCK belongs to all who share a socket, and another process may clear it.
constexpr int kReceiveFlags = MSG_DONTWAIT;
constexpr int kSendFlags = MSG_DONTWAIT | MSG_NOSIGNAL;

// Makes a system call, retries it on EINTR, and returns its result or -errno. All of io/ reports
// failure that way: TypeScript builds the Error, so it belongs to the caller's realm.
template <typename Call>
int SystemCall(Call call) {
  for (;;) {
    const auto result = call();
    if (result >= 0) return static_cast<int>(result);
    if (errno != EINTR) return -errno;
  }
}

}  // namespace millrace
