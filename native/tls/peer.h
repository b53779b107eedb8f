// What a handshake has found out about the other end.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "tls/openssl.h"

namespace millrace::tls {

struct FreeCertificate {
  void operator()(Certificate* certificate) const { openssl.X509_free(certificate); }
};
using OwnedCertificate = std::unique_ptr<Certificate, FreeCertificate>;

// The facts of one completed handshake. They are copied as it completes, because OpenSSL's getters
// describe the next handshake from its first message on, when the peer has proved none of it.
struct Handshake {
  // X509_V_OK, or what is wrong with the peer's certificate. To have none is wrong too.
  long verify_result = kX509_V_ERR_UNABLE_TO_GET_ISSUER_CERT;
  // The bits of the server's key for Diffie-Hellman over a prime, or 0 for any other exchange.
  int dh_bits = 0;
  bool is_resumed = false;
  // Both point to constants of OpenSSL.
  const char* version = nullptr;
  const ssl_cipher_st* cipher = nullptr;
  std::string application_protocol;
  std::string servername;
  // The peer's own certificate, and then the others that it sent. As in node:tls, a client that
  // has resumed a stored session has none.
  std::vector<OwnedCertificate> certificates;

  // Call this only at the moment when a handshake of `ssl` completes.
  static Handshake Capture(Ssl* ssl, bool is_server, const std::string& servername);
};

struct Chain {
  // In DER. Each has been issued by the next. It is empty if the peer showed none.
  std::vector<std::string> certificates;
  bool ends_in_root = false;
};

// The peer's certificate, and `with_issuers` those that lead on from it: among what the peer sent,
// and then among what `ssl` trusts. It is for people to see, and says nothing of what was verified.
Chain PeerChain(const Ssl* ssl, const Handshake& handshake, bool with_issuers);

}  // namespace millrace::tls
