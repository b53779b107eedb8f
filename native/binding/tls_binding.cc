// TLS connections, by number. lib/handler/tls/native/binding.ts documents the calls.
#include <uv.h>

#include <vector>

#include "binding/arguments.h"
#include "binding/bindings.h"
#include "tls/connection.h"
#include "tls/peer.h"

namespace millrace {
namespace {

using Info = const Napi::CallbackInfo&;
using tls::Connection;
using tls::openssl;

constexpr napi_type_tag kContextTag = {0x6d696c6c72616365, 0x746c732d63747831};

// The state of a connection after the last call that moved bytes.
struct Status {
  int32_t events;
  int32_t held;
  int32_t unsent;
  int32_t unread;
};

// One thread's connections.
struct Table {
  explicit Table(std::shared_ptr<Mapping> status_memory) : memory(std::move(status_memory)) {}

  std::unique_ptr<Connection>& At(Napi::Value id) {
    const size_t index = ToInteger(id, 0, INT32_MAX);
    if (index < connections.size() && connections[index]) return connections[index];
    throw Napi::RangeError::New(id.Env(), "There is no such TLS connection");
  }

  Napi::Value Report(Info info, Connection& connection, size_t length) {
    *reinterpret_cast<Status*>(memory->data()) = {
        connection.TakeEvents(), static_cast<int32_t>(connection.held()),
        static_cast<int32_t>(connection.unsent()), static_cast<int32_t>(connection.unread())};
    return Number(info, length);
  }

  const std::shared_ptr<Mapping> memory;
  std::vector<std::unique_ptr<Connection>> connections;
  std::vector<size_t> vacant;
};

// The range that the arguments from `first` on give as array, offset and length.
tls::Bytes Range(Info info, size_t first) {
  const auto bytes = ToBytes(info[first], info[first + 1], info[first + 2]);
  if (bytes.size > Connection::kMaxBytes) throw Napi::RangeError::New(info.Env(), "Too many bytes");
  return {bytes.data, bytes.size};
}

std::string_view ToView(Napi::Value value) {
  const auto bytes = ToBytes(value);
  if (bytes.size > Connection::kMaxBytes)
    throw Napi::RangeError::New(value.Env(), "Too many bytes");
  return {reinterpret_cast<char*>(bytes.data), bytes.size};
}

// Converts bytes to a Latin-1 string, as Node does for names from a peer. Absent bytes give
// `undefined`.
Napi::Value ToText(Napi::Env env, std::string_view bytes) {
  napi_value text;
  if (bytes.empty()) return env.Undefined();
  NAPI_THROW_IF_FAILED(env, napi_create_string_latin1(env, bytes.data(), bytes.size(), &text), {});
  return {env, text};
}

Napi::Value ToText(Napi::Env env, const char* text) {
  return ToText(env, std::string_view(text ? text : ""));
}

Napi::Value ToBuffer(Napi::Env env, const std::string& bytes) {
  return Napi::Buffer<char>::Copy(env, bytes.data(), bytes.size());
}

Napi::Value ToArray(Napi::Env env, std::initializer_list<Napi::Value> values) {
  auto array = Napi::Array::New(env, values.size());
  for (uint32_t i = 0; i < values.size(); i++) array.Set(i, values.begin()[i]);
  return array;
}

Napi::Value ToObject(Napi::Env env, const tls::Failure& failure) {
  auto result = Napi::Object::New(env);
  result.Set("message", ToText(env, failure.message));
  result.Set("library", ToText(env, failure.library));
  result.Set("reason", ToText(env, failure.reason));
  return result;
}

Napi::Value AdoptContext(Table&, Info info) {
  if (!info[0].IsFunction()) throw Napi::TypeError::New(info.Env(), "Expected a function");
  auto context = tls::Context::Adopt([&] { info[0].As<Napi::Function>().Call({}); });
  if (!context) return info.Env().Undefined();
  Connection::Prepare(*context);
  auto holder = Napi::Object::New(info.Env());
  const auto finalize = [](napi_env, void* own, void*) { delete static_cast<tls::Context*>(own); };
  const napi_status status =
      napi_wrap(info.Env(), holder, context.get(), finalize, nullptr, nullptr);
  NAPI_THROW_IF_FAILED(info.Env(), status, {});
  context.release();
  holder.TypeTag(&kContextTag);
  return holder;
}

tls::Context& ToContext(Napi::Value value) {
  void* context = nullptr;
  if (value.IsObject() && value.As<Napi::Object>().CheckTypeTag(&kContextTag)) {
    napi_unwrap(value.Env(), value, &context);
  }
  if (!context) throw Napi::TypeError::New(value.Env(), "Expected a TLS context");
  return *static_cast<tls::Context*>(context);
}

void SetTicketKeys(Table&, Info info) {
  tls::Context& context = ToContext(info[0]);
  const auto keys = ToBytes(info[1]);
  if (keys.size != tls::Context::kTicketKeysSize || !context.SetTicketKeys(keys.data)) {
    throw Napi::RangeError::New(info.Env(), "The ticket keys have the wrong length");
  }
}

Napi::Value Open(Table& table, Info info, const tls::Settings& settings) {
  auto connection = Connection::Create(ToContext(info[0]), settings);
  if (!connection) throw Napi::Error::New(info.Env(), "OpenSSL could not set up a connection");
  if (table.vacant.empty()) {
    table.vacant.push_back(table.connections.size());
    table.connections.emplace_back();
  }
  const size_t id = table.vacant.back();
  table.vacant.pop_back();
  table.connections[id] = std::move(connection);
  return Number(info, id);
}

Napi::Value Accept(Table& table, Info info) {
  tls::Settings settings;
  settings.is_server = true;
  settings.protocols = ToView(info[1]);
  settings.scope = ToView(info[2]);
  settings.requests_certificate = ToInteger(info[3], 0, 1);
  settings.requires_certificate = ToInteger(info[4], 0, 1);
  return Open(table, info, settings);
}

Napi::Value Connect(Table& table, Info info) {
  tls::Settings settings;
  settings.protocols = ToView(info[1]);
  settings.servername = ToView(info[2]);
  settings.session = ToView(info[3]);
  return Open(table, info, settings);
}

void Close(Table& table, Info info) {
  table.At(info[0]).reset();
  table.vacant.push_back(ToInt32(info[0]));
}

Napi::Value Decrypt(Table& table, Info info) {
  Connection& connection = *table.At(info[0]);
  const tls::Bytes records = Range(info, 1);
  const tls::Bytes plaintext = Range(info, 4);
  if (plaintext.size < connection.held() + records.size) {
    throw Napi::RangeError::New(info.Env(), "The plaintext has too little room");
  }
  return table.Report(info, connection, connection.Decrypt(records, plaintext));
}

Napi::Value Encrypt(Table& table, Info info) {
  Connection& connection = *table.At(info[0]);
  const tls::Bytes plaintext = Range(info, 1);
  return table.Report(info, connection, connection.Encrypt(plaintext, Range(info, 4)));
}

void End(Table& table, Info info) {
  Connection& connection = *table.At(info[0]);
  connection.End();
  table.Report(info, connection, 0);
}

Napi::Value TakeUnsent(Table& table, Info info) {
  Connection& connection = *table.At(info[0]);
  return Number(info, connection.TakeUnsent(Range(info, 1)));
}

Napi::Value TakeSession(Table& table, Info info) {
  return ToBuffer(info.Env(), table.At(info[0])->TakeSession());
}

// Setting a property can run a JavaScript setter, which could close the connection. So each
// function below finishes reading the connection before it sets the first property of its result.

Napi::Value GetFailure(Table& table, Info info) {
  const tls::Failure* failure = table.At(info[0])->failure();
  return failure ? ToObject(info.Env(), tls::Failure(*failure)) : info.Env().Undefined();
}

Napi::Value Outcome(Table& table, Info info) {
  const Napi::Env env = info.Env();
  const tls::Handshake& handshake = table.At(info[0])->handshake();
  return ToArray(env,
                 {ToText(env, handshake.application_protocol), ToText(env, handshake.servername),
                  Napi::Boolean::New(env, handshake.is_resumed)});
}

Napi::Value Verdict(Table& table, Info info) {
  const tls::Handshake& handshake = table.At(info[0])->handshake();
  const long fault = handshake.verify_result;
  return ToArray(info.Env(), {Number(info, fault),
                              ToText(info.Env(), openssl.X509_verify_cert_error_string(fault)),
                              Number(info, handshake.dh_bits)});
}

Napi::Value Cipher(Table& table, Info info) {
  const Napi::Env env = info.Env();
  const ssl_cipher_st* cipher = table.At(info[0])->handshake().cipher;
  if (!cipher) return env.Undefined();
  return ToArray(env, {ToText(env, openssl.SSL_CIPHER_get_name(cipher)),
                       ToText(env, openssl.SSL_CIPHER_standard_name(cipher)),
                       ToText(env, openssl.SSL_CIPHER_get_version(cipher))});
}

Napi::Value Version(Table& table, Info info) {
  return ToText(info.Env(), table.At(info[0])->handshake().version);
}

Napi::Value PeerChain(Table& table, Info info) {
  const Connection& connection = *table.At(info[0]);
  const tls::Chain chain =
      tls::PeerChain(connection.ssl(), connection.handshake(), ToInteger(info[1], 0, 1));
  auto certificates = Napi::Array::New(info.Env());
  for (uint32_t i = 0; i < chain.certificates.size(); i++) {
    certificates.Set(i, ToBuffer(info.Env(), chain.certificates[i]));
  }
  auto result = Napi::Object::New(info.Env());
  result.Set("certificates", certificates);
  result.Set("endsInRoot", chain.ends_in_root);
  return result;
}

Napi::Value ExportKey(Table& table, Info info) {
  Connection& connection = *table.At(info[0]);
  const auto key = ToBytes(info[1]);
  const std::string_view label = ToView(info[2]);
  const bool has_context = !info[3].IsUndefined();
  const auto given = has_context ? ToBytes(info[3]) : Span<uint8_t>{};
  const tls::Bytes context{given.data, given.size};
  const auto failure =
      connection.ExportKey({key.data, key.size}, label, has_context ? &context : nullptr);
  return failure ? ToObject(info.Env(), *failure) : info.Env().Undefined();
}

// Look it up through libuv, because `dlsym` needs a glibc symbol version that older systems lack.
bool LoadNodesOpenSsl() {
  uv_lib_t process;
  const bool is_loaded =
      uv_dlopen(nullptr, &process) == 0 && tls::LoadOpenSsl([&](const char* name) {
        void* address;
        return uv_dlsym(&process, name, &address) == 0 ? address : nullptr;
      });
  uv_dlclose(&process);
  return is_loaded;
}

Napi::Value CreateTls(Info info) {
  if (!LoadNodesOpenSsl()) return info.Env().Undefined();
  const auto memory = Mapping::Create(sizeof(Status));
  if (!memory) throw Napi::Error::New(info.Env(), "Out of memory");
  const auto table = std::make_shared<Table>(memory);
  auto result = Napi::Object::New(info.Env());
  const auto buffer = ToArrayBuffer(info.Env(), memory);
  result.Set("status", Napi::Int32Array::New(info.Env(), sizeof(Status) / 4, buffer, 0));
  Define(result, "adoptContext", table, AdoptContext);
  Define(result, "setTicketKeys", table, SetTicketKeys);
  Define(result, "accept", table, Accept);
  Define(result, "connect", table, Connect);
  Define(result, "close", table, Close);
  Define(result, "decrypt", table, Decrypt);
  Define(result, "encrypt", table, Encrypt);
  Define(result, "end", table, End);
  Define(result, "takeUnsent", table, TakeUnsent);
  Define(result, "takeSession", table, TakeSession);
  Define(result, "failure", table, GetFailure);
  Define(result, "outcome", table, Outcome);
  Define(result, "verdict", table, Verdict);
  Define(result, "cipher", table, Cipher);
  Define(result, "version", table, Version);
  Define(result, "peerChain", table, PeerChain);
  Define(result, "exportKey", table, ExportKey);
  return result;
}

}  // namespace

void ExportTls(Napi::Object exports) {
  exports.Set("createTls", Napi::Function::New(exports.Env(), CreateTls, "createTls"));
}

}  // namespace millrace
