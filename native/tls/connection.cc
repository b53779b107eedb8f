#include "tls/connection.h"

#include <algorithm>
#include <cstring>

namespace millrace::tls {
namespace {

constexpr int kWouldBlock = kBIO_FLAGS_READ | kBIO_FLAGS_SHOULD_RETRY;

const uint8_t* BytesOf(std::string_view text) {
  return reinterpret_cast<const uint8_t*>(text.data());
}

int Slot() {
  static const int slot =
      openssl.CRYPTO_get_ex_new_index(kCRYPTO_EX_INDEX_SSL, 0, nullptr, nullptr, nullptr, nullptr);
  return slot;
}

// Older releases of OpenSSL read past the end of a list that is cut short.
bool IsProtocolList(std::string_view list) {
  size_t at = 0;
  while (at < list.size() && list[at] != 0) at += 1 + BytesOf(list)[at];
  return at == list.size();
}

// Moves up to `size` bytes off the front of `bytes`.
Bytes Cut(Bytes& bytes, size_t size) {
  const Bytes front{bytes.data, std::min(size, bytes.size)};
  bytes = {bytes.data + front.size, bytes.size - front.size};
  return front;
}

}  // namespace

Failure Failure::Take(const char* otherwise) {
  const unsigned long code = openssl.ERR_peek_error();
  if (code == 0) return {otherwise, "", ""};
  const char* library = openssl.ERR_lib_error_string(code);
  const char* reason = openssl.ERR_reason_error_string(code);
  Failure failure{"", library ? library : "", reason ? reason : ""};
  const auto keep_first = [](const char* line, size_t size, void* message) {
    static_cast<std::string*>(message)->assign(line, size);
    return 0;
  };
  openssl.ERR_print_errors_cb(keep_first, &failure.message);
  return failure;
}

void Connection::Prepare(const Context& context) {
  openssl.SSL_CTX_set_client_hello_cb(context.raw(), OnHello, nullptr);
  openssl.SSL_CTX_sess_set_new_cb(context.raw(), OnSession);
  openssl.SSL_CTX_set_alpn_select_cb(context.raw(), OnProtocols, nullptr);
}

std::unique_ptr<Connection> Connection::Create(const Context& context, const Settings& settings) {
  const ErrorScope errors;
  std::unique_ptr<Connection> self;
  if (Ssl* ssl = openssl.SSL_new(context.raw()))
    self.reset(new Connection(ssl, settings.is_server));
  if (self && !self->Configure(settings)) self.reset();
  return self;
}

bool Connection::Configure(const Settings& settings) {
  Bio* bio = Method() ? openssl.BIO_new(Method()) : nullptr;
  if (!bio) return false;
  openssl.BIO_set_data(bio, this);
  openssl.SSL_set_bio(ssl_, bio, bio);
  if (!openssl.SSL_set_ex_data(ssl_, Slot(), this)) return false;
  openssl.SSL_set_info_callback(ssl_, OnProgress);
  // An idle connection then holds no buffer.
  openssl.SSL_ctrl(ssl_, kSSL_CTRL_MODE, kSSL_MODE_RELEASE_BUFFERS | kSSL_MODE_AUTO_RETRY, nullptr);

  int mode = kSSL_VERIFY_NONE;
  if (is_server_ && settings.requests_certificate) {
    mode =
        kSSL_VERIFY_PEER | (settings.requires_certificate ? kSSL_VERIFY_FAIL_IF_NO_PEER_CERT : 0);
  }
  openssl.SSL_set_verify(ssl_, mode, [](int, x509_store_ctx_st*) { return 1; });

  const std::string_view protocols = settings.protocols;
  if (!IsProtocolList(protocols)) return false;
  if (is_server_) {
    openssl.SSL_set_accept_state(ssl_);
    protocols_ = protocols;
    scope_ = settings.scope;
    return true;
  }

  openssl.SSL_set_connect_state(ssl_);
  // As in Node, a name that is too long is not sent, and what is no session is not offered.
  servername_ = settings.servername;
  if (!servername_.empty()) {
    openssl.SSL_ctrl(ssl_, kSSL_CTRL_SET_TLSEXT_HOSTNAME, kTLSEXT_NAMETYPE_host_name,
                     servername_.data());
  }
  if (const uint8_t* next = BytesOf(settings.session); !settings.session.empty()) {
    if (ssl_session_st* session =
            openssl.d2i_SSL_SESSION(nullptr, &next, settings.session.size())) {
      openssl.SSL_set_session(ssl_, session);
      openssl.SSL_SESSION_free(session);
    }
  }
  return openssl.SSL_set_alpn_protos(ssl_, BytesOf(protocols), protocols.size()) == 0;
}

size_t Connection::Decrypt(Bytes records, Bytes plaintext) {
  const ErrorScope errors;
  unread_ = 0;
  if (!Begin()) return 0;
  input_ = records;
  is_input_paused_ = false;
  size_t length = 0;
  // OpenSSL reads one record at a time. Since there is room, it returns all of that one's
  // plaintext.
  do {
    const size_t before = input_.size;
    const int count = openssl.SSL_read(ssl_, plaintext.data + length, plaintext.size - length);
    if (count > 0) {
      length += count;
      held_ = 0;
      continue;
    }
    const int why = openssl.SSL_get_error(ssl_, count);
    if (why == kSSL_ERROR_WANT_READ) {
      held_ = std::min(held_ + before - input_.size, kMaxPlaintext);
    } else if (why == kSSL_ERROR_ZERO_RETURN) {
      events_ |= kCloseNotify;
    } else {
      Fail("the records could not be read");
    }
    break;
  } while (input_.size > 0);
  unread_ = std::exchange(input_, {}).size;
  return length;
}

size_t Connection::Encrypt(Bytes plaintext, Bytes records) {
  const ErrorScope errors;
  if (plaintext.size == 0 || !Begin()) return 0;
  output_ = records;
  const int count = openssl.SSL_write(ssl_, plaintext.data, plaintext.size);
  if (count != static_cast<int>(plaintext.size)) Fail("the plaintext could not be written");
  return records.size - std::exchange(output_, {}).size;
}

void Connection::End() {
  const ErrorScope errors;
  if (Begin() && openssl.SSL_shutdown(ssl_) < 0) Fail("close_notify could not be written");
}

std::optional<Failure> Connection::ExportKey(Bytes key, std::string_view label,
                                             const Bytes* context) {
  const ErrorScope errors;
  const Bytes extra = context ? *context : Bytes{};
  // OpenSSL compares the label with its reserved ones, and may read past a short one with no NUL.
  const std::string terminated(label);
  // During a renegotiation OpenSSL would use secrets that are not agreed yet.
  if (has_shaken_hands_ && !is_renegotiating_ &&
      openssl.SSL_export_keying_material(ssl_, key.data, key.size, terminated.c_str(), label.size(),
                                         extra.data, extra.size, context != nullptr) == 1) {
    return std::nullopt;
  }
  return Failure::Take("no keying material could be exported");
}

size_t Connection::TakeUnsent(Bytes records) {
  const size_t size = unsent_.copy(reinterpret_cast<char*>(records.data), records.size);
  // An assignment would keep the memory.
  unsent_.substr(size).swap(unsent_);
  return size;
}

int Connection::TakeEvents() {
  const bool is_in_handshake = !failure_ && !openssl.SSL_is_init_finished(ssl_);
  return std::exchange(events_, 0) | (is_in_handshake ? kInHandshake : 0);
}

bool Connection::Begin() {
  // Node's callbacks would take this connection for one of its own.
  if (openssl.SSL_CTX_sess_get_new_cb(openssl.SSL_get_SSL_CTX(ssl_)) != OnSession) {
    Fail("node:tls has begun to use the same secure context");
  }
  return !failure_;
}

void Connection::Fail(const char* otherwise) {
  if (!failure_) failure_ = std::make_unique<Failure>(Failure::Take(otherwise));
  events_ |= kFailed;
}

const bio_method_st* Connection::Method() {
  static const bio_method_st* const shared = [] {
    bio_method_st* method = openssl.BIO_meth_new(kBIO_TYPE_SOURCE_SINK, "millrace");
    if (!method) return method;
    openssl.BIO_meth_set_read(method, OnRead);
    openssl.BIO_meth_set_write(method, OnWrite);
    openssl.BIO_meth_set_ctrl(
        method, [](Bio*, int command, long, void*) -> long { return command == kBIO_CTRL_FLUSH; });
    return method;
  }();
  return shared;
}

// Returns null for a connection that node:tls has made.
Connection* Connection::Of(const Ssl* ssl) {
  return static_cast<Connection*>(openssl.SSL_get_ex_data(ssl, Slot()));
}

int Connection::OnRead(Bio* bio, char* out, int size) {
  auto& self = *static_cast<Connection*>(openssl.BIO_get_data(bio));
  // A certificate with a bad signature leaves errors in the queue although the handshake goes on,
  // and SSL_get_error would report them as a failure. Clearing them hides no real failure, since
  // OpenSSL does not read after one.
  if (!self.has_shaken_hands_ || self.is_renegotiating_ || self.is_input_paused_) ClearErrors();
  if (self.input_.size == 0 || self.is_input_paused_) {
    openssl.BIO_set_flags(bio, kWouldBlock);
    return -1;
  }
  openssl.BIO_clear_flags(bio, kWouldBlock);
  const Bytes part = Cut(self.input_, size);
  std::memcpy(out, part.data, part.size);
  return static_cast<int>(part.size);
}

int Connection::OnWrite(Bio* bio, const char* records, int size) {
  auto& self = *static_cast<Connection*>(openssl.BIO_get_data(bio));
  openssl.BIO_clear_flags(bio, kWouldBlock);
  const Bytes room = Cut(self.output_, self.unsent_.empty() ? size : 0);
  if (room.size > 0) std::memcpy(room.data, records, room.size);
  self.unsent_.append(records + room.size, size - room.size);
  return size;
}

void Connection::OnProgress(const Ssl* ssl, int where, int) {
  if (!(where & (kSSL_CB_HANDSHAKE_START | kSSL_CB_HANDSHAKE_DONE))) return;
  Connection& self = *Of(ssl);
  if (where & kSSL_CB_HANDSHAKE_START) {
    if (!self.has_shaken_hands_) return;
    self.is_renegotiating_ = true;
    self.events_ |= kRenegotiation;
  } else if (!openssl.SSL_renegotiate_pending(ssl)) {
    // The rest of the current record may begin another handshake before `Decrypt` returns. That one
    // cannot complete or carry plaintext, since both take a further record.
    self.handshake_ = Handshake::Capture(self.ssl_, self.is_server_, self.servername_);
    self.has_shaken_hands_ = self.is_input_paused_ = true;
    self.is_renegotiating_ = false;
    self.events_ |= kHandshakeDone;
  }
}

// Ties the server's sessions to its scope and to the name that the client asks for. OpenSSL calls
// this before it looks at the session that is offered. Returning zero fails the handshake.
int Connection::OnHello(Ssl* ssl, int*, void*) {
  Connection* self = Of(ssl);
  if (!self) return 1;
  // The name follows the list's length, the name's type and its length. OpenSSL checks those later.
  constexpr size_t kHeader = 5;
  const uint8_t* list;
  size_t size;
  self->servername_.clear();
  if (openssl.SSL_client_hello_get0_ext(ssl, kTLSEXT_TYPE_server_name, &list, &size) &&
      size > kHeader) {
    self->servername_.assign(list + kHeader, list + size);
  }
  const std::string both = self->scope_ + '\0' + self->servername_;
  uint8_t id[kSHA256_DIGEST_LENGTH];
  return openssl.SHA256(BytesOf(both), both.size(), id) &&
         openssl.SSL_set_session_id_context(ssl, id, sizeof id);
}

// Copies a client's new session. Returning zero tells OpenSSL that no reference to it is kept.
int Connection::OnSession(Ssl* ssl, ssl_session_st* session) {
  Connection* self = Of(ssl);
  if (!self || self->is_server_) return 0;
  const int size = openssl.i2d_SSL_SESSION(session, nullptr);
  if (size <= 0) return 0;
  self->session_.resize(size);
  auto* next = reinterpret_cast<uint8_t*>(self->session_.data());
  openssl.i2d_SSL_SESSION(session, &next);
  self->events_ |= kNewSession;
  return 0;
}

// The server's order decides, and no protocol in common is fatal (RFC 7301, 3.2).
int Connection::OnProtocols(Ssl* ssl, const uint8_t** chosen, uint8_t* length,
                            const uint8_t* offered, unsigned size, void*) {
  const Connection* self = Of(ssl);
  if (!self || self->protocols_.empty()) return kSSL_TLSEXT_ERR_NOACK;
  const int outcome = openssl.SSL_select_next_proto(const_cast<uint8_t**>(chosen), length,
                                                    BytesOf(self->protocols_),
                                                    self->protocols_.size(), offered, size);
  return outcome == kOPENSSL_NPN_NEGOTIATED ? kSSL_TLSEXT_ERR_OK : kSSL_TLSEXT_ERR_ALERT_FATAL;
}

}  // namespace millrace::tls
