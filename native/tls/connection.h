#pragma once

#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

#include "tls/context.h"
#include "tls/peer.h"

namespace millrace::tls {

struct Bytes {
  uint8_t* data = nullptr;
  size_t size = 0;
};

struct Settings {
  bool is_server = false;
  // The application protocols, each behind its length.
  std::string_view protocols;

  // For servers. A session resumes only under the `scope` and the name that it began with.
  std::string_view scope;
  bool requests_certificate = false;
  bool requires_certificate = false;

  // For clients. Either may be empty.
  std::string servername;
  std::string_view session;
};

// The first entry of OpenSSL's queue of errors.
struct Failure {
  std::string message;
  std::string library;
  std::string reason;

  // `otherwise` is for when the queue has nothing.
  static Failure Take(const char* otherwise);
};

// One end of TLS, with no socket. OpenSSL reads records from the caller's memory and writes them
// there, and none of that memory is kept after a call. Certificates are verified, but as in Node a
// fault does not stop the handshake. Instead, `Decrypt` returns at the end of every handshake,
// before it reads another record. The caller must then judge `handshake()`, and make no further
// call if it refuses the peer.
class Connection {
 public:
  // Bits of `TakeEvents`. lib/handler/tls/native/binding.ts has the same.
  enum Event : int {
    kHandshakeDone = 1,
    kRenegotiation = 2,
    kCloseNotify = 4,
    kNewSession = 8,
    kFailed = 16,
    // Not an event but a state: nothing can be encrypted until more records have come.
    kInHandshake = 32,
  };

  static constexpr size_t kMaxPlaintext = 16384;
  // For one call, since OpenSSL counts in ints.
  static constexpr size_t kMaxBytes = 1 << 30;

  // Gives `context` the callbacks that connections need.
  static void Prepare(const Context& context);
  // Returns null if the settings are malformed, or there is no memory.
  static std::unique_ptr<Connection> Create(const Context& context, const Settings& settings);

  ~Connection() { openssl.SSL_free(ssl_); }
  Connection(const Connection&) = delete;
  Connection& operator=(const Connection&) = delete;

  // Returns the length of the plaintext, which needs room for `held() + records.size`. It takes all
  // of `records` unless a handshake ends among them, so the plaintext is never that of a handshake
  // which the caller has not seen. With no records it starts a client's handshake.
  size_t Decrypt(Bytes records, Bytes plaintext);
  // Returns the length of `records` that it has filled. What has no room there becomes `unsent`.
  size_t Encrypt(Bytes plaintext, Bytes records);
  // Adds close_notify to `unsent`.
  void End();
  // Fills `key` from the secrets of `handshake()`, or says why not. A null `context` is none, which
  // differs from an empty one.
  std::optional<Failure> ExportKey(Bytes key, std::string_view label, const Bytes* context);

  // How many bytes at the end of its records the last `Decrypt` has not taken.
  size_t unread() const { return unread_; }
  // At least the plaintext in the part of a record that waits for its rest.
  size_t held() const { return held_; }
  // The length of the records that had no place to go, such as a handshake's or an alert.
  size_t unsent() const { return unsent_.size(); }
  size_t TakeUnsent(Bytes records);

  // What has happened since the last call.
  int TakeEvents();
  // After a failure, no call has any effect. It is null before.
  const Failure* failure() const { return failure_.get(); }
  // A client's latest session.
  std::string TakeSession() { return std::exchange(session_, {}); }
  // The last handshake that has completed. Before the first, it names no peer and has a fault.
  const Handshake& handshake() const { return handshake_; }
  Ssl* ssl() const { return ssl_; }

 private:
  Connection(Ssl* ssl, bool is_server) : ssl_(ssl), is_server_(is_server) {}

  bool Configure(const Settings& settings);
  bool Begin();
  void Fail(const char* otherwise);

  static const bio_method_st* Method();
  static Connection* Of(const Ssl* ssl);
  static int OnRead(Bio* bio, char* out, int size);
  static int OnWrite(Bio* bio, const char* records, int size);
  static void OnProgress(const Ssl* ssl, int where, int);
  static HelloCallback OnHello;
  static SessionCallback OnSession;
  static AlpnCallback OnProtocols;

  Ssl* const ssl_;
  const bool is_server_;
  bool has_shaken_hands_ = false;
  bool is_renegotiating_ = false;
  // Keeps the rest of the input from OpenSSL until the next `Decrypt`.
  bool is_input_paused_ = false;
  int events_ = 0;
  size_t held_ = 0;
  size_t unread_ = 0;
  // What is left of the memory of the call under way.
  Bytes input_;
  Bytes output_;
  std::string unsent_;
  std::string protocols_;
  std::string scope_;
  std::string servername_;
  std::string session_;
  Handshake handshake_;
  std::unique_ptr<Failure> failure_;
};

}  // namespace millrace::tls
