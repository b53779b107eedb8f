#include <linux/filter.h>
#include <linux/sock_diag.h>
#include <linux/sockios.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/ioctl.h>

#include <cstring>

#include "io/socket.h"
#include "io/system.h"

namespace millrace {
namespace {

struct Option {
  std::string_view name;
  int level;
  int number;
};

// Callers choose from this list, so none can reach an option whose value holds a pointer.
constexpr Option kOptions[] = {
    {"SO_BROADCAST", SOL_SOCKET, SO_BROADCAST},
    {"SO_ERROR", SOL_SOCKET, SO_ERROR},
    {"SO_KEEPALIVE", SOL_SOCKET, SO_KEEPALIVE},
    {"SO_RCVBUF", SOL_SOCKET, SO_RCVBUF},
    {"SO_REUSEADDR", SOL_SOCKET, SO_REUSEADDR},
    {"SO_REUSEPORT", SOL_SOCKET, SO_REUSEPORT},
    {"SO_SNDBUF", SOL_SOCKET, SO_SNDBUF},
    {"IP_FREEBIND", IPPROTO_IP, IP_FREEBIND},
    {"IP_MULTICAST_LOOP", IPPROTO_IP, IP_MULTICAST_LOOP},
    {"IP_MULTICAST_TTL", IPPROTO_IP, IP_MULTICAST_TTL},
    {"IP_PKTINFO", IPPROTO_IP, IP_PKTINFO},
    {"IP_TOS", IPPROTO_IP, IP_TOS},
    {"IP_TTL", IPPROTO_IP, IP_TTL},
    {"IPV6_MULTICAST_HOPS", IPPROTO_IPV6, IPV6_MULTICAST_HOPS},
    {"IPV6_MULTICAST_IF", IPPROTO_IPV6, IPV6_MULTICAST_IF},
    {"IPV6_MULTICAST_LOOP", IPPROTO_IPV6, IPV6_MULTICAST_LOOP},
    {"IPV6_RECVPKTINFO", IPPROTO_IPV6, IPV6_RECVPKTINFO},
    {"IPV6_TCLASS", IPPROTO_IPV6, IPV6_TCLASS},
    {"IPV6_UNICAST_HOPS", IPPROTO_IPV6, IPV6_UNICAST_HOPS},
    {"IPV6_V6ONLY", IPPROTO_IPV6, IPV6_V6ONLY},
    {"TCP_FASTOPEN", IPPROTO_TCP, TCP_FASTOPEN},
    {"TCP_FASTOPEN_CONNECT", IPPROTO_TCP, TCP_FASTOPEN_CONNECT},
    {"TCP_KEEPCNT", IPPROTO_TCP, TCP_KEEPCNT},
    {"TCP_KEEPIDLE", IPPROTO_TCP, TCP_KEEPIDLE},
    {"TCP_KEEPINTVL", IPPROTO_TCP, TCP_KEEPINTVL},
    {"TCP_NODELAY", IPPROTO_TCP, TCP_NODELAY},
    {"TCP_NOTSENT_LOWAT", IPPROTO_TCP, TCP_NOTSENT_LOWAT},
    {"TCP_USER_TIMEOUT", IPPROTO_TCP, TCP_USER_TIMEOUT},
    {"UDP_GRO", IPPROTO_UDP, UDP_GRO},
};

const Option* FindOption(std::string_view name) {
  for (const Option& option : kOptions) {
    if (option.name == name) return &option;
  }
  return nullptr;
}

template <typename Value>
int Set(int fd, int level, int number, const Value& value) {
  return SystemCall([&] { return setsockopt(fd, level, number, &value, sizeof value); });
}

template <typename Value>
int Get(int fd, int level, int number, Value* value) {
  socklen_t length = sizeof *value;
  return SystemCall([&] { return getsockopt(fd, level, number, value, &length); });
}

template <size_t kLength>
int Attach(int fd, int option, sock_filter (&code)[kLength]) {
  return Set(fd, SOL_SOCKET, option, sock_fprog{kLength, code});
}

// Group requests take an IPv4 group in IPv4 form, even on an IPv6 socket.
void Store(const Endpoint& endpoint, sockaddr_storage* out) {
  SocketAddress address{};
  std::memcpy(out, &address, ToSocketAddress(endpoint, FamilyOf(endpoint.ip.tag), &address));
}

// Only IPv4's older requests can name an interface by its address.
int SetMembershipByAddress(int fd, bool join, const IpEndpoint& group, const IpEndpoint& source,
                           uint32_t address) {
  if (FamilyOf(group.tag) != kIPv4) return -EINVAL;
  if (FamilyOf(source.tag) == kNoFamily) {
    const ip_mreq request{{group.words[0]}, {address}};
    return Set(fd, IPPROTO_IP, join ? IP_ADD_MEMBERSHIP : IP_DROP_MEMBERSHIP, request);
  }
  if (FamilyOf(source.tag) != kIPv4) return -EADDRNOTAVAIL;
  ip_mreq_source request{};
  request.imr_multiaddr.s_addr = group.words[0];
  request.imr_interface.s_addr = address;
  request.imr_sourceaddr.s_addr = source.words[0];
  return Set(fd, IPPROTO_IP, join ? IP_ADD_SOURCE_MEMBERSHIP : IP_DROP_SOURCE_MEMBERSHIP, request);
}

}  // namespace

int Socket::SetOption(std::string_view name, int value) const {
  const Option* option = FindOption(name);
  return option ? Set(fd, option->level, option->number, value) : -ENOPROTOOPT;
}

int Socket::GetOption(std::string_view name) const {
  int value = 0;
  if (name == "SIOCOUTQ") {
    const int result = SystemCall([&] { return ioctl(fd, SIOCOUTQ, &value); });
    return result < 0 ? result : value;
  }
  const Option* option = FindOption(name);
  const int result = option ? Get(fd, option->level, option->number, &value) : -ENOPROTOOPT;
  return result < 0 ? result : value;
}

int Socket::GetRecord(std::string_view name, void* out, size_t size) const {
  const bool is_info = name == "TCP_INFO";
  if (!is_info && name != "SO_PEERCRED") return -ENOPROTOOPT;
  const int level = is_info ? int{IPPROTO_TCP} : SOL_SOCKET;
  const int number = is_info ? TCP_INFO : SO_PEERCRED;
  auto length = static_cast<socklen_t>(size);
  const int result = SystemCall([&] { return getsockopt(fd, level, number, out, &length); });
  return result < 0 ? result : static_cast<int>(length);
}

void Socket::UseGso(bool wanted) {
  // Probe for GSO by reading the option. Setting it would split every later send into segments.
  int segment;
  max_segment = wanted && Get(fd, IPPROTO_UDP, UDP_SEGMENT, &segment) == 0 ? UINT16_MAX : 0;
}

int Socket::SetMembership(bool join, const Endpoint& group, const Endpoint& source,
                          uint32_t address, uint32_t interface) const {
  if (address != 0) return SetMembershipByAddress(fd, join, group.ip, source.ip, address);
  const int level = FamilyOf(group.ip.tag) == kIPv4 ? int{IPPROTO_IP} : int{IPPROTO_IPV6};
  if (FamilyOf(source.ip.tag) == kNoFamily) {
    group_req request{};
    request.gr_interface = interface;
    Store(group, &request.gr_group);
    return Set(fd, level, join ? MCAST_JOIN_GROUP : MCAST_LEAVE_GROUP, request);
  }
  group_source_req request{};
  request.gsr_interface = interface;
  Store(group, &request.gsr_group);
  Store(source, &request.gsr_source);
  return Set(fd, level, join ? MCAST_JOIN_SOURCE_GROUP : MCAST_LEAVE_SOURCE_GROUP, request);
}

int Socket::SetIPv4MulticastInterface(uint32_t address, int interface) const {
  return Set(fd, IPPROTO_IP, IP_MULTICAST_IF, ip_mreqn{{}, {address}, interface});
}

int Socket::BalanceRandomly(uint32_t count) const {
  if (count == 0) {
    constexpr int kDetachReusePortProgram = 68;  // SO_DETACH_REUSEPORT_BPF, since Linux 5.3.
    const int result = Set(fd, SOL_SOCKET, kDetachReusePortProgram, 0);
    sock_filter out_of_range[] = {{BPF_RET | BPF_K, 0, 0, UINT32_MAX}};
    return result == -ENOPROTOOPT ? Attach(fd, SO_ATTACH_REUSEPORT_CBPF, out_of_range) : result;
  }
  // While a member is missing its index is out of range, and the kernel then uses the flow hash.
  sock_filter code[] = {
      {BPF_LD | BPF_W | BPF_ABS, 0, 0, static_cast<uint32_t>(SKF_AD_OFF + SKF_AD_RANDOM)},
      {BPF_ALU | BPF_MOD | BPF_K, 0, 0, count},
      {BPF_RET | BPF_A, 0, 0, 0},
  };
  return Attach(fd, SO_ATTACH_REUSEPORT_CBPF, code);
}

int Socket::RefuseInput() const {
  sock_filter code[] = {{BPF_RET | BPF_K, 0, 0, 0}};
  return Attach(fd, SO_ATTACH_FILTER, code);
}

int Socket::Waiting() const {
  // A listener gives the length of its queue in this field, as ss(8) shows it.
  tcp_info info{};
  if (Get(fd, IPPROTO_TCP, TCP_INFO, &info) == 0 && info.tcpi_state == TCP_LISTEN &&
      info.tcpi_unacked > 0) {
    return static_cast<int>(info.tcpi_unacked);
  }
  pollfd entry{fd, POLLIN, 0};
  const int result = SystemCall([&] { return poll(&entry, 1, 0); });
  return result < 0 ? result : (entry.revents & POLLIN) != 0;
}

int64_t Socket::DropCount() const {
  // SO_RXQ_OVFL reports the same counter, but only with a later datagram, and at a cost to each.
  uint32_t info[SK_MEMINFO_VARS] = {};
  const int result = Get(fd, SOL_SOCKET, SO_MEMINFO, &info);
  return result < 0 ? int64_t{result} : int64_t{info[SK_MEMINFO_DROPS]};
}

}  // namespace millrace
