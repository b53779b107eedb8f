#include "tls/peer.h"

#include <algorithm>

namespace millrace::tls {
namespace {

// OpenSSL's own bound for a chain. Authorities that have signed each other would go round for ever.
constexpr size_t kMaxChain = 100;

bool HasIssued(Certificate* issuer, Certificate* subject) {
  return openssl.X509_check_issued(issuer, subject) == kX509_V_OK;
}

std::vector<OwnedCertificate> PeerCertificates(const Ssl* ssl, bool is_server) {
  std::vector<OwnedCertificate> certificates;
  const auto keep = [&](Certificate* each) {
    if (each && openssl.X509_up_ref(each)) certificates.emplace_back(each);
  };
  // OpenSSL's list starts with the peer's own certificate only on a client.
  if (is_server) keep(openssl.SSL_get0_peer_certificate(ssl));
  const auto* sent = reinterpret_cast<stack_st*>(openssl.SSL_get_peer_cert_chain(ssl));
  for (int i = 0; i < openssl.OPENSSL_sk_num(sent); i++) {
    keep(static_cast<Certificate*>(openssl.OPENSSL_sk_value(sent, i)));
  }
  return certificates;
}

OwnedCertificate TrustedIssuer(const Ssl* ssl, Certificate* subject) {
  x509_store_st* store = openssl.SSL_CTX_get_cert_store(openssl.SSL_get_SSL_CTX(ssl));
  x509_store_ctx_st* search = openssl.X509_STORE_CTX_new();
  Certificate* issuer = nullptr;
  if (search && openssl.X509_STORE_CTX_init(search, store, nullptr, nullptr) == 1) {
    openssl.X509_STORE_CTX_get1_issuer(&issuer, search, subject);
  }
  openssl.X509_STORE_CTX_free(search);
  return OwnedCertificate(issuer);
}

std::string Encode(const Certificate* certificate) {
  std::string der(std::max(0, openssl.i2d_X509(certificate, nullptr)), '\0');
  auto* next = reinterpret_cast<uint8_t*>(der.data());
  if (!der.empty()) openssl.i2d_X509(certificate, &next);
  return der;
}

int DhBits(Ssl* ssl) {
  evp_pkey_st* key = nullptr;
  if (!openssl.SSL_ctrl(ssl, kSSL_CTRL_GET_PEER_TMP_KEY, 0, &key)) return 0;
  const int bits =
      openssl.EVP_PKEY_get_id(key) == kEVP_PKEY_DH ? openssl.EVP_PKEY_get_bits(key) : 0;
  openssl.EVP_PKEY_free(key);
  return bits;
}

}  // namespace

Handshake Handshake::Capture(Ssl* ssl, bool is_server, const std::string& servername) {
  Handshake facts;
  if (openssl.SSL_get0_peer_certificate(ssl))
    facts.verify_result = openssl.SSL_get_verify_result(ssl);
  if (!is_server) facts.dh_bits = DhBits(ssl);
  facts.is_resumed = openssl.SSL_session_reused(ssl);
  facts.version = openssl.SSL_get_version(ssl);
  facts.cipher = openssl.SSL_get_current_cipher(ssl);
  const uint8_t* protocol;
  unsigned length;
  openssl.SSL_get0_alpn_selected(ssl, &protocol, &length);
  facts.application_protocol.assign(protocol, protocol + length);
  facts.servername = servername;
  facts.certificates = PeerCertificates(ssl, is_server);
  return facts;
}

Chain PeerChain(const Ssl* ssl, const Handshake& handshake, bool with_issuers) {
  const ErrorScope errors;
  const auto& certificates = handshake.certificates;
  if (certificates.empty()) return {};
  Certificate* last = certificates[0].get();
  Chain chain{{Encode(last)}};
  if (!with_issuers) return chain;

  std::vector<Certificate*> sent;
  for (size_t i = 1; i < certificates.size(); i++) sent.push_back(certificates[i].get());
  OwnedCertificate trusted;
  while (!(chain.ends_in_root = HasIssued(last, last)) && chain.certificates.size() < kMaxChain) {
    const auto found = std::find_if(sent.begin(), sent.end(),
                                    [&](Certificate* each) { return HasIssued(each, last); });
    if (found != sent.end()) {
      last = *found;
      // Node stops looking among the sent certificates once it has taken the last in the list.
      if (found + 1 == sent.end())
        sent.clear();
      else
        sent.erase(found);
    } else {
      // As in Node, nothing that the peer sent is shown as the issuer of a trusted certificate.
      sent.clear();
      OwnedCertificate issuer = TrustedIssuer(ssl, last);
      // One that signed itself but may not sign certificates is found as its own issuer.
      if (!issuer || issuer.get() == last) break;
      last = issuer.get();
      trusted = std::move(issuer);
    }
    chain.certificates.push_back(Encode(last));
  }
  return chain;
}

}  // namespace millrace::tls
