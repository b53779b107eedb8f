#pragma once

#include <sys/uio.h>

#include <cstddef>
#include <cstdint>
#include <memory>
#include <string_view>

#include "io/endpoint.h"
#include "io/socket_file.h"
#include "io/socket_holds.h"

namespace millrace {

// The flags that `DescribeSocket` returns. The low byte holds the `Family`.
enum SocketTrait : int {
  kIsStream = 1 << 8,
  kIsDatagram = 1 << 9,
  kIsListening = 1 << 10,
  kIsConnected = 1 << 11,
  kIsBound = 1 << 12,
  kIsServed = 1 << 13,
  kIsAdopted = 1 << 14,
};

// Describes any descriptor of the process without changing it. Returns its traits, or -errno.
int DescribeSocket(int fd);

// A non-blocking socket, which a Poller owns. Each call returns a count, or -errno.
struct Socket {
  int fd = -1;
  Family family = kNoFamily;
  // The epoll events that it is registered for. With none it is not in the set at all.
  uint32_t watched = 0;
  uint32_t generation = 0;  // As given to `Poller::Watch`.
  // Rises when this is the only ready socket, and falls when others are ready too. A change of
  // `watched` resets it to 0.
  int lone_score = 0;
  // The largest datagram that may be coalesced into a GSO send, or 0 if GSO is off.
  uint32_t max_segment = 0;
  std::unique_ptr<SocketFile> file = nullptr;
  // The inherited descriptor that this socket duplicates, if any.
  std::unique_ptr<AdoptedDescriptor> original = nullptr;
  DescriptorRecord mark{fd};

  int Bind(const Endpoint& address);
  // An address of `kNoFamily` disconnects.
  int Connect(const Endpoint& address) const;
  int Listen(int backlog) const;
  int ShutDownOutput() const;
  // `file` is any descriptor: the kernel checks it. A file that sendfile refuses is copied.
  int SendFile(int file, int64_t position, size_t count) const;
  // Aborts a TCP connection. The socket must be closed next.
  int Reset() const;
  // Takes over `descriptor`. EBADF unless this is a duplicate of it, and EBUSY if the library has
  // it already.
  int Inherit(int descriptor);
  int LocalAddress(Endpoint* out) const;
  int PeerAddress(Endpoint* out) const;

  // Options that are one int, by their C names. An unknown name gives ENOPROTOOPT. SIOCOUTQ, the
  // bytes that the peer has yet to acknowledge, can be read as one too.
  int SetOption(std::string_view name, int value) const;
  int GetOption(std::string_view name) const;
  // TCP_INFO or SO_PEERCRED, as the kernel lays it out. Returns how many bytes it has written.
  int GetRecord(std::string_view name, void* out, size_t size) const;
  // Turns GSO on, if the kernel supports it, or off.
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
  // Returns the length of a TCP listener's accept queue. For other sockets, returns 1 if input is
  // waiting.
  int Waiting() const;
  // The kernel's wrapping 32-bit count of packets dropped for this socket.
  int64_t DropCount() const;
};

}  // namespace millrace
