#include "io/endpoint.h"

#include <arpa/inet.h>

#include <algorithm>
#include <cstddef>
#include <cstring>

namespace millrace {
namespace {

constexpr socklen_t kPathOffset = offsetof(sockaddr_un, sun_path);
constexpr size_t kMaxPath = sizeof(sockaddr_un::sun_path);

socklen_t ToIPv6(const IpEndpoint& ip, sockaddr_in6* out) {
  *out = {};
  out->sin6_family = AF_INET6;
  out->sin6_port = htons(static_cast<uint16_t>(ip.tag));
  if (FamilyOf(ip.tag) == kIPv4) {
    const uint32_t mapped[4] = {0, 0, htonl(0xffff), ip.words[0]};
    std::memcpy(&out->sin6_addr, mapped, sizeof mapped);
  } else {
    std::memcpy(&out->sin6_addr, ip.words, sizeof ip.words);
    out->sin6_scope_id = ip.scope;
  }
  return sizeof *out;
}

void FromIPv6(const sockaddr_in6& address, IpEndpoint* out) {
  const uint16_t port = ntohs(address.sin6_port);
  *out = {Tag(kIPv6, port), {}, address.sin6_scope_id};
  std::memcpy(out->words, &address.sin6_addr, sizeof out->words);
  if (IN6_IS_ADDR_V4MAPPED(&address.sin6_addr)) *out = {Tag(kIPv4, port), {out->words[3]}, 0};
}

}  // namespace

socklen_t ToSocketAddress(const Endpoint& endpoint, Family socket_family, SocketAddress* out) {
  const Family family = FamilyOf(endpoint.ip.tag);
  const auto low = static_cast<uint16_t>(endpoint.ip.tag);
  if (family == kNoFamily) return 0;
  if (family == kIPv6 || (family == kIPv4 && socket_family == kIPv6)) {
    return ToIPv6(endpoint.ip, &out->v6);
  }
  if (family == kIPv4) {
    out->v4 = {AF_INET, htons(low), {endpoint.ip.words[0]}, {}};
    return sizeof out->v4;
  }
  if (family == kUnix && low <= kMaxPath) {
    out->local.sun_family = AF_UNIX;
    std::memcpy(out->local.sun_path, endpoint.local.path, low);
    return kPathOffset + low;
  }
  out->any.sa_family = AF_MAX;
  return sizeof out->any.sa_family;
}

void ToEndpoint(const SocketAddress& address, socklen_t length, Endpoint* out) {
  const sa_family_t family = length > kPathOffset ? address.any.sa_family : AF_UNSPEC;
  if (family == AF_INET) {
    out->ip = {Tag(kIPv4, ntohs(address.v4.sin_port)), {address.v4.sin_addr.s_addr}, 0};
  } else if (family == AF_INET6) {
    FromIPv6(address.v6, &out->ip);
  } else if (family == AF_UNIX) {
    const char* path = address.local.sun_path;
    size_t size = std::min<size_t>(length - kPathOffset, kMaxPath);
    // An abstract name is exactly its length. A file's name may be followed by a terminator.
    if (path[0] != '\0') size = strnlen(path, size);
    out->local.tag = Tag(kUnix, static_cast<uint32_t>(size));
    std::memcpy(out->local.path, path, size);
    // TypeScript compares whole words.
    std::memset(out->local.path + size, 0, kMaxPath - size);
  } else {
    out->local.tag = Tag(kUnix, 0);
  }
}

}  // namespace millrace
