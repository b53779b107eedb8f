#pragma once

#include <sys/uio.h>

#include <cstddef>
#include <cstdint>
#include <memory>
#include <string_view>

#include "io/endpoint.h"
#include "io/socket_file.h"

namespace millrace {

// A non-blocking socket, which a Poller owns. Each call returns a count, or -errno.
struct Socket {
  int fd = -1;
  Family family = kNoFamily;
  // The epoll events that it is registered for. With none it is not in the set at all.
  uint32_t watched = 0;
  uint32_t generation = 0;  // As given to `Poller::Watch`.
  // Rises when it is ready alone, and falls in a crowd. A change of `watched` sets it back to 0.
  int lone_score = 0;
  // The largest datagram that may be folded into a GSO send, or 0 for none.
  uint32_t max_segment = 0;
  std::unique_ptr<SocketFile> file = nullptr;

  int Bind(const Endpoint& address);
  // An address of `kNoFamily` disconnects.
  int Connect(const Endpoint& address) const;
  int Listen(int backlog) const;
  int ShutDownOutput() const;
  int LocalAddress(Endpoint* out) const;
  int PeerAddress(Endpoint* out) const;

  // Options that are one int, by their C names. An unknown name gives ENOPROTOOPT.
  int SetOption(std::string_view name, int value) const;
  int GetOption(std::string_view name) const;
  // Turns folding on, if the kernel has it, or off.
  void UseGso(bool wanted);
  // Joins or leaves a multicast group. `source` has `kNoFamily` for any source. The interface is
  // given by its number, or for an IPv4 group by its `address`. Zeros leave it to the kernel.
  int SetMembership(bool join, const Endpoint& group, const Endpoint& source, uint32_t address,
                    uint32_t interface) const;
  int SetIPv4MulticastInterface(uint32_t address, int interface) const;
  // Has the kernel pick among the first `count` sockets of the SO_REUSEPORT group at random.
  // With 0 it goes by the flow hash again.
  int BalanceRandomly(uint32_t count) const;
  // Has the kernel drop whatever arrives from now on. What is queued can still be read.
  int RefuseInput() const;
  // The connections that a TCP listener has yet to accept. For other sockets, 1 if input waits.
  int Waiting() const;
  // The kernel's wrapping 32-bit count of packets dropped for this socket.
  int64_t DropCount() const;
};

}  // namespace millrace
