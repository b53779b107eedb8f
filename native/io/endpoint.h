#pragma once

#include <netinet/in.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <cstdint>

// Addresses in the form that TypeScript reads and writes as 32-bit words. An IPv4 address has one
// form whatever the socket: mapping it into IPv6 and back happens only here.
namespace millrace {

enum Family : uint32_t { kNoFamily = 0, kUnix = 1, kIPv4 = 4, kIPv6 = 6 };

// The family above 16 bits of port, or of path length.
constexpr uint32_t Tag(Family family, uint32_t low) { return family << 16 | low; }
constexpr Family FamilyOf(uint32_t tag) { return static_cast<Family>(tag >> 16); }

struct IpEndpoint {
  uint32_t tag;
  // In network order. IPv4 uses the first word.
  uint32_t words[4];
  uint32_t scope;
};

struct UnixEndpoint {
  uint32_t tag;
  char path[sizeof(sockaddr_un::sun_path)];
};

union Endpoint {
  IpEndpoint ip;
  UnixEndpoint local;
};

union SocketAddress {
  sockaddr any;
  sockaddr_in v4;
  sockaddr_in6 v6;
  sockaddr_un local;
};

// Writes the address for a socket of `socket_family` and returns its length, which is 0 for
// `kNoFamily`. A malformed endpoint gives an address that the kernel refuses.
socklen_t ToSocketAddress(const Endpoint& endpoint, Family socket_family, SocketAddress* out);

// An address too short to have a family is that of an unnamed Unix socket.
void ToEndpoint(const SocketAddress& address, socklen_t length, Endpoint* out);

}  // namespace millrace
