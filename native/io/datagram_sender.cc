#include "io/datagram_sender.h"

#include <algorithm>
#include <cstring>

#include "io/system.h"

namespace millrace {
namespace {

// The kernel's limits for one GSO send. Newer kernels allow 128 segments, but the limit cannot be
// queried.
constexpr size_t kMaxSegments = 64;
constexpr size_t kMaxGsoBytes = 65507;
// The payload that fits in 576 bytes, which every IPv4 path carries. A refusal at this size is
// unlikely to be caused by the path MTU.
constexpr size_t kSegmentForAnyPath = 548;

size_t SizeOf(const iovec* parts, size_t count) {
  size_t size = 0;
  for (size_t i = 0; i < count; i++) size += parts[i].iov_len;
  return size;
}

bool Same(const IpEndpoint& a, const IpEndpoint& b) {
  if (a.tag != b.tag) return false;
  if (FamilyOf(a.tag) == kNoFamily) return true;
  return FamilyOf(a.tag) == kIPv4 ? a.words[0] == b.words[0] : std::memcmp(&a, &b, sizeof a) == 0;
}

bool IsIPv6Arrival(const OutgoingDatagram& datagram) {
  return datagram.source.tag == Tag(kIPv6, OutgoingDatagram::kIsArrival);
}

struct Run {
  size_t datagrams;
  size_t parts;
  size_t segment;
};

// Finds the leading datagrams that can form one GSO send: they have the same route and the same
// size, except that the last may be shorter. An empty datagram cannot be a segment.
Run FindRun(const OutgoingDatagram* datagrams, size_t count, const iovec* parts,
            size_t max_segment) {
  const OutgoingDatagram& first = datagrams[0];
  Run run{1, first.parts, SizeOf(parts, first.parts)};
  if (run.segment > max_segment) return run;
  for (size_t total = run.segment; run.datagrams < count && run.datagrams < kMaxSegments;) {
    const OutgoingDatagram& next = datagrams[run.datagrams];
    if (!Same(next.recipient.ip, first.recipient.ip) || !Same(next.source, first.source)) break;
    const size_t size = SizeOf(parts + run.parts, next.parts);
    total += size;
    if (size == 0 || size > run.segment || total > kMaxGsoBytes) break;
    run.datagrams++;
    run.parts += next.parts;
    if (size < run.segment) break;
  }
  return run;
}

template <typename Value>
void AddControl(msghdr& header, int level, int type, const Value& value) {
  char* start = static_cast<char*>(header.msg_control) + header.msg_controllen;
  std::memset(start, 0, CMSG_SPACE(sizeof value));
  auto* message = reinterpret_cast<cmsghdr*>(start);
  message->cmsg_level = level;
  message->cmsg_type = type;
  message->cmsg_len = CMSG_LEN(sizeof value);
  std::memcpy(CMSG_DATA(message), &value, sizeof value);
  header.msg_controllen += CMSG_SPACE(sizeof value);
}

void AddSource(msghdr& header, const IpEndpoint& source) {
  if (FamilyOf(source.tag) == kIPv4) {
    AddControl(header, IPPROTO_IP, IP_PKTINFO, in_pktinfo{0, {source.words[0]}, {}});
  } else if (FamilyOf(source.tag) == kIPv6) {
    in6_pktinfo info{{}, source.scope};
    std::memcpy(&info.ipi6_addr, source.words, sizeof source.words);
    AddControl(header, IPPROTO_IPV6, IPV6_PKTINFO, info);
  }
}

}  // namespace

int DatagramSender::Attempt(const Socket& socket, const OutgoingDatagram* datagrams, size_t count,
                            iovec* parts, size_t max_segment) {
  unsigned used = 0;
  for (size_t next = 0; next < count; used++) {
    const OutgoingDatagram& first = datagrams[next];
    const Run run = FindRun(&first, count - next, parts, max_segment);
    Message& message = messages_[used];
    message.datagrams = run.datagrams;
    message.segment = run.segment;

    msghdr& header = headers_[used].msg_hdr = {};
    header.msg_namelen = ToSocketAddress(first.recipient, socket.family, &message.recipient);
    header.msg_name = header.msg_namelen ? &message.recipient : nullptr;
    header.msg_iov = parts;
    header.msg_iovlen = run.parts;
    header.msg_control = message.control;
    AddSource(header, first.source);
    if (run.datagrams > 1) {
      AddControl(header, IPPROTO_UDP, UDP_SEGMENT, static_cast<uint16_t>(run.segment));
    }
    next += run.datagrams;
    parts += run.parts;
  }

  const int sent = SystemCall([&] { return sendmmsg(socket.fd, headers_, used, kSendFlags); });
  size_t total = 0;
  for (int i = 0; i < sent; i++) total += messages_[i].datagrams;
  return sent < 0 ? sent : static_cast<int>(total);
}

int DatagramSender::SendWithGsoFallback(Socket& socket, const OutgoingDatagram* datagrams,
                                        size_t count, iovec* parts) {
  // A pending EMSGSIZE from an earlier ICMP message could be mistaken for a refusal of the GSO
  // send.
  if (FindRun(datagrams, std::min<size_t>(count, 2), parts, socket.max_segment).datagrams > 1) {
    const int pending = socket.GetOption("SO_ERROR");
    if (pending > 0) return -pending;
  }
  const int result = Attempt(socket, datagrams, count, parts, socket.max_segment);
  if (result != -EIO && result != -EINVAL && result != -EMSGSIZE) return result;
  const size_t coalesced = messages_[0].datagrams;
  const size_t segment = messages_[0].segment;
  if (coalesced == 1) return result;

  // GSO caused the failure only if the same datagrams can be sent one by one. EIO comes from a
  // device that cannot checksum them. The other errors mostly mean that the segment exceeds the
  // path MTU.
  const int plain = Attempt(socket, datagrams, coalesced, parts, 0);
  if (plain <= 0) return plain;
  if (result != -EIO && segment > kSegmentForAnyPath) {
    socket.max_segment = static_cast<uint32_t>(segment - 1);
  } else if (result != -EMSGSIZE) {
    // For a segment this small, EMSGSIZE must come from an ICMP message that has just arrived.
    socket.max_segment = 0;
  }
  return plain;
}

int DatagramSender::Send(Socket& socket, const OutgoingDatagram* datagrams, size_t count,
                         iovec* parts) {
  const int result = SendWithGsoFallback(socket, datagrams, count, parts);
  if (result != -EINVAL || !IsIPv6Arrival(datagrams[0])) return result;

  // IPv6 receives on every address of a prefix that is routed as local, but sends only from an
  // address assigned to an interface. That check is lifted only for replies, so that no other
  // source can be forged.
  if (socket.GetOption("IP_FREEBIND") != 0 || socket.SetOption("IP_FREEBIND", 1) < 0) return result;
  const size_t answers = std::find_if_not(datagrams, datagrams + count, IsIPv6Arrival) - datagrams;
  const int again = SendWithGsoFallback(socket, datagrams, answers, parts);
  socket.SetOption("IP_FREEBIND", 0);
  return again;
}

}  // namespace millrace
