// What a handshake has found out about the other end.
#pragma once

#include <string>
#include <vector>

#include "tls/openssl.h"

namespace millrace::tls {

// X509_V_OK, or what is wrong with the peer's certificate. To have none is wrong too.
long VerifyResult(const Ssl* ssl);

// The bits of the server's key for Diffie-Hellman over a prime, or 0 for any other exchange.
int DhBits(Ssl* ssl);

struct Chain {
  // In DER. Each has been issued by the next. It is empty if the peer showed none.
  std::vector<std::string> certificates;
  bool ends_in_root = false;
};

// The peer's certificate, and `with_issuers` those that lead on from it: among what the peer sent,
// and then among what is trusted. It is for people to see, and says nothing of what was verified.
Chain PeerChain(const Ssl* ssl, bool with_issuers);

}  // namespace millrace::tls
