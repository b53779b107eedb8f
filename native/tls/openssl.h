// The part of OpenSSL 3 that is used here. Its functions are Node's own, found at run time, so the
// build needs no OpenSSL and the addon loads without one. test/native/tls_test.cc holds these
// declarations against OpenSSL's headers.
#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>

struct bio_method_st;
struct bio_st;
struct crypto_ex_data_st;
struct evp_cipher_ctx_st;
struct evp_mac_ctx_st;
struct evp_pkey_st;
struct ssl_cipher_st;
struct ssl_ctx_st;
struct ssl_session_st;
struct ssl_st;
struct stack_st;
struct stack_st_X509;
struct x509_st;
struct x509_store_ctx_st;
struct x509_store_st;

namespace millrace::tls {

using Bio = bio_st;
using Certificate = x509_st;
using Ssl = ssl_st;
using SslContext = ssl_ctx_st;

using AlpnCallback = int(Ssl*, const uint8_t**, uint8_t*, const uint8_t*, unsigned, void*);
using DataCallback = void(void*, void*, crypto_ex_data_st*, int, long, void*);
using CopyCallback = int(crypto_ex_data_st*, const crypto_ex_data_st*, void**, int, long, void*);
using HelloCallback = int(Ssl*, int*, void*);
using SessionCallback = int(Ssl*, ssl_session_st*);
using TicketCallback = int(Ssl*, uint8_t*, uint8_t*, evp_cipher_ctx_st*, evp_mac_ctx_st*, int);

// clang-format off
#define MILLRACE_OPENSSL_FUNCTIONS(F) \
  F(BIO_clear_flags, void, Bio*, int) \
  F(BIO_get_data, void*, Bio*) \
  F(BIO_meth_new, bio_method_st*, int, const char*) \
  F(BIO_meth_set_ctrl, int, bio_method_st*, long (*)(Bio*, int, long, void*)) \
  F(BIO_meth_set_read, int, bio_method_st*, int (*)(Bio*, char*, int)) \
  F(BIO_meth_set_write, int, bio_method_st*, int (*)(Bio*, const char*, int)) \
  F(BIO_new, Bio*, const bio_method_st*) \
  F(BIO_set_data, void, Bio*, void*) \
  F(BIO_set_flags, void, Bio*, int) \
  F(CRYPTO_get_ex_new_index, int, int, long, void*, DataCallback*, CopyCallback*, DataCallback*) \
  F(ERR_clear_error, void, void) \
  F(ERR_lib_error_string, const char*, unsigned long) \
  F(ERR_peek_error, unsigned long, void) \
  F(ERR_print_errors_cb, void, int (*)(const char*, size_t, void*), void*) \
  F(ERR_reason_error_string, const char*, unsigned long) \
  F(EVP_PKEY_free, void, evp_pkey_st*) \
  F(EVP_PKEY_get_bits, int, const evp_pkey_st*) \
  F(EVP_PKEY_get_id, int, const evp_pkey_st*) \
  F(OPENSSL_sk_num, int, const stack_st*) \
  F(OPENSSL_sk_value, void*, const stack_st*, int) \
  F(OPENSSL_version_major, unsigned, void) \
  F(SHA256, uint8_t*, const uint8_t*, size_t, uint8_t*) \
  F(SSL_CIPHER_get_name, const char*, const ssl_cipher_st*) \
  F(SSL_CIPHER_get_version, const char*, const ssl_cipher_st*) \
  F(SSL_CIPHER_standard_name, const char*, const ssl_cipher_st*) \
  F(SSL_CTX_callback_ctrl, long, SslContext*, int, void (*)()) \
  F(SSL_CTX_ctrl, long, SslContext*, int, long, void*) \
  F(SSL_CTX_free, void, SslContext*) \
  F(SSL_CTX_get_cert_store, x509_store_st*, const SslContext*) \
  F(SSL_CTX_sess_get_new_cb, SessionCallback*, SslContext*) \
  F(SSL_CTX_sess_set_new_cb, void, SslContext*, SessionCallback*) \
  F(SSL_CTX_set_alpn_select_cb, void, SslContext*, AlpnCallback*, void*) \
  F(SSL_CTX_set_client_hello_cb, void, SslContext*, HelloCallback*, void*) \
  F(SSL_CTX_set_tlsext_ticket_key_evp_cb, int, SslContext*, TicketCallback*) \
  F(SSL_CTX_up_ref, int, SslContext*) \
  F(SSL_SESSION_free, void, ssl_session_st*) \
  F(SSL_client_hello_get0_ext, int, Ssl*, unsigned, const uint8_t**, size_t*) \
  F(SSL_ctrl, long, Ssl*, int, long, void*) \
  F(SSL_export_keying_material, int, Ssl*, uint8_t*, size_t, const char*, size_t, const uint8_t*, \
    size_t, int) \
  F(SSL_free, void, Ssl*) \
  F(SSL_get0_alpn_selected, void, const Ssl*, const uint8_t**, unsigned*) \
  F(SSL_get0_peer_certificate, Certificate*, const Ssl*) \
  F(SSL_get_SSL_CTX, SslContext*, const Ssl*) \
  F(SSL_get_current_cipher, const ssl_cipher_st*, const Ssl*) \
  F(SSL_get_error, int, const Ssl*, int) \
  F(SSL_get_ex_data, void*, const Ssl*, int) \
  F(SSL_get_peer_cert_chain, stack_st_X509*, const Ssl*) \
  F(SSL_get_verify_result, long, const Ssl*) \
  F(SSL_get_version, const char*, const Ssl*) \
  F(SSL_is_init_finished, int, const Ssl*) \
  F(SSL_new, Ssl*, SslContext*) \
  F(SSL_read, int, Ssl*, void*, int) \
  F(SSL_renegotiate_pending, int, const Ssl*) \
  F(SSL_select_next_proto, int, uint8_t**, uint8_t*, const uint8_t*, unsigned, const uint8_t*, \
    unsigned) \
  F(SSL_session_reused, int, const Ssl*) \
  F(SSL_set_accept_state, void, Ssl*) \
  F(SSL_set_alpn_protos, int, Ssl*, const uint8_t*, unsigned) \
  F(SSL_set_bio, void, Ssl*, Bio*, Bio*) \
  F(SSL_set_connect_state, void, Ssl*) \
  F(SSL_set_ex_data, int, Ssl*, int, void*) \
  F(SSL_set_info_callback, void, Ssl*, void (*)(const Ssl*, int, int)) \
  F(SSL_set_session, int, Ssl*, ssl_session_st*) \
  F(SSL_set_session_id_context, int, Ssl*, const uint8_t*, unsigned) \
  F(SSL_set_verify, void, Ssl*, int, int (*)(int, x509_store_ctx_st*)) \
  F(SSL_shutdown, int, Ssl*) \
  F(SSL_write, int, Ssl*, const void*, int) \
  F(X509_STORE_CTX_free, void, x509_store_ctx_st*) \
  F(X509_STORE_CTX_get1_issuer, int, Certificate**, x509_store_ctx_st*, Certificate*) \
  F(X509_STORE_CTX_init, int, x509_store_ctx_st*, x509_store_st*, Certificate*, stack_st_X509*) \
  F(X509_STORE_CTX_new, x509_store_ctx_st*, void) \
  F(X509_check_issued, int, Certificate*, Certificate*) \
  F(X509_free, void, Certificate*) \
  F(X509_up_ref, int, Certificate*) \
  F(X509_verify_cert_error_string, const char*, long) \
  F(d2i_SSL_SESSION, ssl_session_st*, ssl_session_st**, const uint8_t**, long) \
  F(i2d_SSL_SESSION, int, const ssl_session_st*, uint8_t**) \
  F(i2d_X509, int, const Certificate*, uint8_t**)

// Each is OpenSSL's macro with a k before it.
#define MILLRACE_OPENSSL_CONSTANTS(C) \
  C(BIO_CTRL_FLUSH, 11) \
  C(BIO_FLAGS_READ, 0x01) \
  C(BIO_FLAGS_SHOULD_RETRY, 0x08) \
  C(BIO_TYPE_SOURCE_SINK, 0x400) \
  C(CRYPTO_EX_INDEX_SSL, 0) \
  C(CRYPTO_EX_INDEX_SSL_CTX, 1) \
  C(EVP_PKEY_DH, 28) \
  C(OPENSSL_NPN_NEGOTIATED, 1) \
  C(OPENSSL_VERSION_MAJOR, 3) \
  C(SHA256_DIGEST_LENGTH, 32) \
  C(SSL_CB_HANDSHAKE_DONE, 0x20) \
  C(SSL_CB_HANDSHAKE_START, 0x10) \
  C(SSL_CTRL_GET_PEER_TMP_KEY, 109) \
  C(SSL_CTRL_MODE, 33) \
  C(SSL_CTRL_SET_TLSEXT_HOSTNAME, 55) \
  C(SSL_CTRL_SET_TLSEXT_TICKET_KEYS, 59) \
  C(SSL_CTRL_SET_TLSEXT_TICKET_KEY_CB, 72) \
  C(SSL_ERROR_WANT_READ, 2) \
  C(SSL_ERROR_ZERO_RETURN, 6) \
  C(SSL_MODE_AUTO_RETRY, 0x04) \
  C(SSL_MODE_RELEASE_BUFFERS, 0x10) \
  C(SSL_TLSEXT_ERR_ALERT_FATAL, 2) \
  C(SSL_TLSEXT_ERR_NOACK, 3) \
  C(SSL_TLSEXT_ERR_OK, 0) \
  C(SSL_VERIFY_FAIL_IF_NO_PEER_CERT, 0x02) \
  C(SSL_VERIFY_NONE, 0) \
  C(SSL_VERIFY_PEER, 0x01) \
  C(TLSEXT_NAMETYPE_host_name, 0) \
  C(TLSEXT_TYPE_server_name, 0) \
  C(X509_V_ERR_UNABLE_TO_GET_ISSUER_CERT, 2) \
  C(X509_V_OK, 0)
// clang-format on

#define MILLRACE_DEFINE(name, value) constexpr int k##name = value;
MILLRACE_OPENSSL_CONSTANTS(MILLRACE_DEFINE)
#undef MILLRACE_DEFINE

struct OpenSsl {
#define MILLRACE_DECLARE(name, result, ...) result (*name)(__VA_ARGS__);
  MILLRACE_OPENSSL_FUNCTIONS(MILLRACE_DECLARE)
#undef MILLRACE_DECLARE
};

// Gives the address of a function of the process, or null.
using Lookup = std::function<void*(const char* name)>;

// Fills `functions`. Fails if one is missing, or the major version, which is the ABI's, differs.
bool FindOpenSsl(const Lookup& lookup, OpenSsl* functions);

// Fills `openssl`, once for the process. Nothing else in this folder may be used if it has failed.
bool LoadOpenSsl(const Lookup& lookup);
extern OpenSsl openssl;

// OpenSSL has one error queue per thread, which node:tls and node:crypto use too. Whoever finds an
// entry there takes it for their own failure, and even a call that succeeds can leave one.
inline void ClearErrors() {
  // Looking is much cheaper than clearing.
  if (openssl.ERR_peek_error()) openssl.ERR_clear_error();
}

// Empties the error queue at both ends of a scope. Each function that calls OpenSSL on behalf of
// the binding has one, unless it only reads fields.
struct ErrorScope {
  ErrorScope() { ClearErrors(); }
  ~ErrorScope() { ClearErrors(); }
  ErrorScope(const ErrorScope&) = delete;
  ErrorScope& operator=(const ErrorScope&) = delete;
};

}  // namespace millrace::tls
