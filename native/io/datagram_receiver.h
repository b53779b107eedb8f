#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>

#include "io/socket.h"
#include "memory/mapping.h"

namespace millrace {

struct ReceivedDatagram {
  // The datagram's length, or -1 if it did not fit.
  int32_t length;
  // Above 0 if the kernel has joined several datagrams of this size, the last perhaps shorter.
  int32_t segment;
  // Where its bytes are, for `DatagramReceiver::CopyOut`.
  int32_t position;
  // The address that it was sent to, with no port, or `kNoFamily` without packet info. For IPv4
  // the second word is the address to answer from, which differs for broadcast and multicast.
  IpEndpoint arrival;
  Endpoint sender;
};

// Receives into one staging area that has room for the largest datagrams, since their sizes are
// not known beforehand. The caller then copies each into a buffer of the right size.
class DatagramReceiver {
 public:
  static constexpr size_t kMaxBatch = 64;
  static constexpr size_t kMaxSize = 4 << 20;

  // Describes up to `wanted` datagrams of up to `max_size` bytes. Returns how many, or -errno.
  int Receive(const Socket& socket, size_t wanted, size_t max_size, ReceivedDatagram* out);
  // Returns false if the range lies outside the staging area.
  bool CopyOut(size_t position, const iovec& target) const;

 private:
  struct Slot {
    iovec data;
    SocketAddress sender;
    // The GRO size and both kinds of packet info, as a dual-stack socket gives for IPv4, take 96
    // bytes. On an inherited socket up to 224 bytes of time stamps and marks come before them.
    // What comes after them is not needed, and may be cut.
    alignas(cmsghdr) char control[384];
  };

  void Divide(size_t max_size);

  std::shared_ptr<Mapping> area_;
  size_t max_size_ = 0;
  size_t stride_ = 0;
  size_t capacity_ = 0;
  Slot slots_[kMaxBatch];
  mmsghdr headers_[kMaxBatch];
};

}  // namespace millrace
