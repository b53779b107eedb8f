#include "io/datagram_receiver.h"

#include <algorithm>
#include <cstring>

#include "io/system.h"

namespace millrace {
namespace {

// Slots a power of two apart would all fall into the same sets of the processor's cache.
constexpr size_t kSkew = 21 * 64;
constexpr size_t kAreaSize = DatagramReceiver::kMaxSize + DatagramReceiver::kMaxBatch * kSkew;

template <typename Value>
Value Payload(const cmsghdr* message) {
  Value value;
  std::memcpy(&value, CMSG_DATA(message), sizeof value);
  return value;
}

void ReadControl(msghdr& header, ReceivedDatagram* out) {
  for (cmsghdr* each = CMSG_FIRSTHDR(&header); each; each = CMSG_NXTHDR(&header, each)) {
    if (each->cmsg_level == IPPROTO_IP && each->cmsg_type == IP_PKTINFO) {
      const auto info = Payload<in_pktinfo>(each);
      out->arrival = {Tag(kIPv4, 0), {info.ipi_addr.s_addr, info.ipi_spec_dst.s_addr}, 0};
    } else if (each->cmsg_level == IPPROTO_IPV6 && each->cmsg_type == IPV6_PKTINFO) {
      const auto info = Payload<in6_pktinfo>(each);
      if (IN6_IS_ADDR_V4MAPPED(&info.ipi6_addr)) continue;  // IP_PKTINFO says more.
      const bool scoped =
          IN6_IS_ADDR_LINKLOCAL(&info.ipi6_addr) || IN6_IS_ADDR_MC_LINKLOCAL(&info.ipi6_addr);
      out->arrival = {Tag(kIPv6, 0), {}, scoped ? info.ipi6_ifindex : 0};
      std::memcpy(out->arrival.words, &info.ipi6_addr, sizeof info.ipi6_addr);
    } else if (each->cmsg_level == IPPROTO_UDP && each->cmsg_type == UDP_GRO) {
      out->segment = Payload<int>(each);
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
  // With no room for control messages, a Unix peer cannot plant descriptors in this process. The
  // bytes that came with them are whole all the same.
  const int cut_short = socket.family == kUnix ? MSG_TRUNC : MSG_TRUNC | MSG_CTRUNC;
  const size_t control_size = socket.family == kUnix ? 0 : sizeof(Slot::control);
  if (headers_[0].msg_hdr.msg_controllen != control_size) {
    for (size_t i = 0; i < capacity_; i++) headers_[i].msg_hdr.msg_controllen = control_size;
  }
  const int count = SystemCall([&] { return recvmmsg(socket.fd, headers_, limit, 0, nullptr); });

  for (int i = 0; i < count; i++) {
    msghdr& header = headers_[i].msg_hdr;
    const bool whole = (header.msg_flags & cut_short) == 0;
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
