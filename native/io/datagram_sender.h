#pragma once

#include <cstddef>
#include <cstdint>

#include "io/socket.h"

namespace millrace {

struct OutgoingDatagram {
  // A marker in the port of `source`: a datagram was received on that address, so the address is
  // local.
  static constexpr uint32_t kIsArrival = 1;

  // How many of the batch's parts belong to this datagram.
  uint32_t parts;
  // The address to send from, or `kNoFamily` to leave that to the kernel.
  IpEndpoint source;
  // `kNoFamily` on a connected socket.
  Endpoint recipient;
};

// Sends a batch with one sendmmsg. Each run of equally sized datagrams to one peer is coalesced
// into a GSO send.
class DatagramSender {
 public:
  static constexpr size_t kMaxBatch = 256;

  // Returns how many datagrams were sent, or -errno. An error concerns only the first datagram, or
  // was already pending on the socket. `parts` holds the parts of all `count` datagrams in order,
  // and `count` is at most `kMaxBatch`.
  int Send(Socket& socket, const OutgoingDatagram* datagrams, size_t count, iovec* parts);

 private:
  struct Message {
    size_t datagrams;
    size_t segment;
    SocketAddress recipient;
    alignas(cmsghdr) char control[CMSG_SPACE(sizeof(in6_pktinfo)) + CMSG_SPACE(sizeof(uint16_t))];
  };

  int SendWithGsoFallback(Socket& socket, const OutgoingDatagram* datagrams, size_t count,
                          iovec* parts);
  int Attempt(const Socket& socket, const OutgoingDatagram* datagrams, size_t count, iovec* parts,
              size_t max_segment);

  Message messages_[kMaxBatch];
  mmsghdr headers_[kMaxBatch];
};

}  // namespace millrace
