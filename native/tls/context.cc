#include "tls/context.h"

#include <algorithm>
#include <utility>
#include <vector>

namespace millrace::tls {
namespace {

// Notes the contexts that its thread creates while it exists. Node-API has no way to the SSL_CTX
// of a SecureContext, but OpenSSL tells whoever has a slot of "extra data" of each new one.
class Witness {
 public:
  Witness() : outer_(std::exchange(current_, this)) {
    // A slot cannot be given back safely, which is why the addon is linked never to be unloaded.
    [[maybe_unused]] static const int slot = openssl.CRYPTO_get_ex_new_index(
        kCRYPTO_EX_INDEX_SSL_CTX, 0, nullptr, OnCreated, nullptr, OnFreed);
  }
  ~Witness() { current_ = outer_; }

  std::vector<void*> alive;

 private:
  static void OnCreated(void* context, void*, crypto_ex_data_st*, int, long, void*) {
    if (current_) current_->alive.push_back(context);
  }

  static void OnFreed(void* context, void*, crypto_ex_data_st*, int, long, void*) {
    for (Witness* each = current_; each; each = each->outer_) {
      auto& alive = each->alive;
      alive.erase(std::remove(alive.begin(), alive.end(), context), alive.end());
    }
  }

  static inline thread_local Witness* current_ = nullptr;
  Witness* const outer_;
};

}  // namespace

std::unique_ptr<Context> Context::Adopt(const std::function<void()>& make) {
  const ErrorScope errors;
  Witness witness;
  make();
  if (witness.alive.size() != 1) return nullptr;
  auto* raw = static_cast<SslContext*>(witness.alive[0]);
  // Node sets this callback with the others that work only for its own connections.
  if (openssl.SSL_CTX_sess_get_new_cb(raw)) return nullptr;
  return std::unique_ptr<Context>(new Context(raw));
}

Context::Context(SslContext* raw) : raw_(raw) {
  openssl.SSL_CTX_up_ref(raw);
  // Node's callback for tickets needs its own object, which may go first. OpenSSL needs none.
  openssl.SSL_CTX_callback_ctrl(raw, kSSL_CTRL_SET_TLSEXT_TICKET_KEY_CB, nullptr);
  openssl.SSL_CTX_set_tlsext_ticket_key_evp_cb(raw, nullptr);
}

bool Context::SetTicketKeys(uint8_t keys[kTicketKeysSize]) {
  const ErrorScope errors;
  return openssl.SSL_CTX_ctrl(raw_, kSSL_CTRL_SET_TLSEXT_TICKET_KEYS, kTicketKeysSize, keys) == 1;
}

}  // namespace millrace::tls
