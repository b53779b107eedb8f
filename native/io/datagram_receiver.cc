#include "io/datagram_receiver.h"

#include <algorithm>
#include <cstring>

#include "io/system.h"

namespace millrace {
namespace {

// Slots a power of two apart would all fall into the same sets of the processor's cache.
constexpr size_t kSkew = 21 * 64;
constexpr size_t kAreaSize = DatagramReceiver::kMaxSize + DatagramReceiver::kMaxBatch * kSkew;

// The last message may have been cut short.
template <typename Value>
bool Read(const cmsghdr* message, int level, int type, Value* out) {
  if (message->cmsg_level != level || message->cmsg_type != type) return false;
  if (message->cmsg_len < CMSG_LEN(sizeof *out)) return false;
  std::memcpy(out, CMSG_DATA(message), sizeof *out);
  return true;
}

void ReadControl(msghdr& header, ReceivedDatagram* out) {
  for (cmsghdr* each = CMSG_FIRSTHDR(&header); each; each = CMSG_NXTHDR(&header, each)) {
    if (in_pktinfo v4; Read(each, IPPROTO_IP, IP_PKTINFO, &v4)) {
      out->arrival = {Tag(kIPv4, 0), {v4.ipi_addr.s_addr, v4.ipi_spec_dst.s_addr}, 0};
    } else if (in6_pktinfo v6; Read(each, IPPROTO_IPV6, IPV6_PKTINFO, &v6)) {
      if (IN6_IS_ADDR_V4MAPPED(&v6.ipi6_addr)) continue;  // IP_PKTINFO says more.
      const bool scoped =
          IN6_IS_ADDR_LINKLOCAL(&v6.ipi6_addr) || IN6_IS_ADDR_MC_LINKLOCAL(&v6.ipi6_addr);
      out->arrival = {Tag(kIPv6, 0), {}, scoped ? v6.ipi6_ifindex : 0};
      std::memcpy(out->arrival.words, &v6.ipi6_addr, sizeof v6.ipi6_addr);
    } else {
      Read(each, IPPROTO_UDP, UDP_GRO, &out->segment);
    }
  }
}

}  // namespace

void DatagramReceiver::Divide(size_t max_size) {
  max_size_ = max_size;
  stride_ = RoundUp(max_size, 64) + kSkew;
  capacity_ = std::min(kMaxBatch, kAreaSize / stride_);
  for (size_t i = 0; i < capacity_; i++) {
    Slot& slot = slots_[i];
    slot.data = {area_->data() + i * stride_, max_size};
    msghdr& header = headers_[i].msg_hdr = {};
    header.msg_name = &slot.sender;
    header.msg_namelen = sizeof slot.sender;
    header.msg_iov = &slot.data;
    header.msg_iovlen = 1;
    header.msg_control = slot.control;
    header.msg_controllen = sizeof slot.control;
  }
}

int DatagramReceiver::Receive(const Socket& socket, size_t wanted, size_t max_size,
                              ReceivedDatagram* out) {
  if (max_size == 0 || max_size > kMaxSize) return -EINVAL;
  if (!area_ && !(area_ = Mapping::Create(kAreaSize))) return -ENOMEM;
  if (max_size != max_size_) Divide(max_size);

  const auto limit = static_cast<unsigned>(std::min(wanted, capacity_));
  // Leave no room for control messages, so that a Unix peer cannot pass descriptors to this
  // process.
  const size_t control_size = socket.family == kUnix ? 0 : sizeof(Slot::control);
  if (headers_[0].msg_hdr.msg_controllen != control_size) {
    for (size_t i = 0; i < capacity_; i++) headers_[i].msg_hdr.msg_controllen = control_size;
  }
  const int count =
      SystemCall([&] { return recvmmsg(socket.fd, headers_, limit, kReceiveFlags, nullptr); });

  for (int i = 0; i < count; i++) {
    msghdr& header = headers_[i].msg_hdr;
    const bool whole = (header.msg_flags & MSG_TRUNC) == 0;
    out[i].length = whole ? static_cast<int32_t>(headers_[i].msg_len) : -1;
    out[i].segment = 0;
    out[i].position = static_cast<int32_t>(i * stride_);
    out[i].arrival.tag = Tag(kNoFamily, 0);
    ToEndpoint(slots_[i].sender, header.msg_namelen, &out[i].sender);
    if (whole) ReadControl(header, &out[i]);
    // The kernel has overwritten these with the lengths that it used.
    header.msg_namelen = sizeof(Slot::sender);
    header.msg_controllen = control_size;
  }
  return count;
}

bool DatagramReceiver::CopyOut(size_t position, const iovec& target) const {
  if (!area_ || position > kAreaSize || target.iov_len > kAreaSize - position) return false;
  std::memcpy(target.iov_base, area_->data() + position, target.iov_len);
  return true;
}

}  // namespace millrace
