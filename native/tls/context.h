#pragma once

#include <functional>
#include <memory>

#include "tls/openssl.h"

namespace millrace::tls {

// An SSL_CTX that Node has set up, with its certificates, trust, ciphers and defaults. No option is
// interpreted a second time here, so none can come to mean something else than in node:tls.
class Context {
 public:
  static constexpr size_t kTicketKeysSize = 80;

  // Takes a share of the SSL_CTX that `make` creates on this thread and leaves alive. Returns null
  // unless there is exactly one. Whoever made it must not use it for connections.
  static std::unique_ptr<Context> Adopt(const std::function<void()>& make);

  ~Context() { openssl.SSL_CTX_free(raw_); }
  Context(const Context&) = delete;
  Context& operator=(const Context&) = delete;

  SslContext* raw() const { return raw_; }

  // Replaces OpenSSL's random ones.
  bool SetTicketKeys(uint8_t keys[kTicketKeysSize]);

 private:
  explicit Context(SslContext* raw);

  SslContext* const raw_;
};

}  // namespace millrace::tls
