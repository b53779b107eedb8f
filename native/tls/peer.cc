#include "tls/peer.h"

#include <algorithm>
#include <memory>

namespace millrace::tls {
namespace {

// OpenSSL's own bound for a chain. Authorities that have signed each other would go round for ever.
constexpr size_t kMaxChain = 100;

using Owned = std::unique_ptr<Certificate, void (*)(Certificate*)>;

bool HasIssued(Certificate* issuer, Certificate* subject) {
  return openssl.X509_check_issued(issuer, subject) == kX509_V_OK;
}

std::vector<Certificate*> SentBesides(const Ssl* ssl, const Certificate* leaf) {
  const auto* stack = reinterpret_cast<stack_st*>(openssl.SSL_get_peer_cert_chain(ssl));
  std::vector<Certificate*> sent;
  for (int i = 0; i < openssl.OPENSSL_sk_num(stack); i++) {
    auto* each = static_cast<Certificate*>(openssl.OPENSSL_sk_value(stack, i));
    if (each != leaf) sent.push_back(each);
  }
  return sent;
}

Owned TrustedIssuer(const Ssl* ssl, Certificate* subject) {
  x509_store_st* store = openssl.SSL_CTX_get_cert_store(openssl.SSL_get_SSL_CTX(ssl));
  x509_store_ctx_st* search = openssl.X509_STORE_CTX_new();
  Certificate* issuer = nullptr;
  if (search && openssl.X509_STORE_CTX_init(search, store, nullptr, nullptr) == 1) {
    openssl.X509_STORE_CTX_get1_issuer(&issuer, search, subject);
  }
  openssl.X509_STORE_CTX_free(search);
  return {issuer, openssl.X509_free};
}

std::string Encode(const Certificate* certificate) {
  std::string der(std::max(0, openssl.i2d_X509(certificate, nullptr)), '\0');
  auto* next = reinterpret_cast<uint8_t*>(der.data());
  if (!der.empty()) openssl.i2d_X509(certificate, &next);
  return der;
}

}  // namespace

long VerifyResult(const Ssl* ssl) {
  if (!openssl.SSL_get0_peer_certificate(ssl)) return kX509_V_ERR_UNABLE_TO_GET_ISSUER_CERT;
  return openssl.SSL_get_verify_result(ssl);
}

int DhBits(Ssl* ssl) {
  evp_pkey_st* key = nullptr;
  if (!openssl.SSL_ctrl(ssl, kSSL_CTRL_GET_PEER_TMP_KEY, 0, &key)) return 0;
  const int bits =
      openssl.EVP_PKEY_get_id(key) == kEVP_PKEY_DH ? openssl.EVP_PKEY_get_bits(key) : 0;
  openssl.EVP_PKEY_free(key);
  return bits;
}

Chain PeerChain(const Ssl* ssl, bool with_issuers) {
  Certificate* last = openssl.SSL_get0_peer_certificate(ssl);
  if (!last) return {};
  Chain chain{{Encode(last)}};
  if (!with_issuers) return chain;

  std::vector<Certificate*> sent = SentBesides(ssl, last);
  Owned trusted(nullptr, openssl.X509_free);
  while (!(chain.ends_in_root = HasIssued(last, last)) && chain.certificates.size() < kMaxChain) {
    const auto found = std::find_if(sent.begin(), sent.end(),
                                    [&](Certificate* each) { return HasIssued(each, last); });
    if (found != sent.end()) {
      last = *found;
      sent.erase(found);
    } else {
      Owned issuer = TrustedIssuer(ssl, last);
      // One that signed itself but may not sign certificates is found as its own issuer.
      if (!issuer || issuer.get() == last) break;
      last = issuer.get();
      trusted = std::move(issuer);
    }
    chain.certificates.push_back(Encode(last));
  }
  openssl.ERR_clear_error();
  return chain;
}

}  // namespace millrace::tls
