// The TLS connections on the system's OpenSSL, whose headers also check our own declarations.
#include <dlfcn.h>
#include <gtest/gtest.h>
#include <openssl/err.h>
#include <openssl/sha.h>
#include <openssl/ssl.h>
#include <openssl/x509v3.h>

#include <random>
#include <type_traits>

#include "tls/connection.h"
#include "tls/peer.h"

namespace millrace::tls {
namespace {

#define CHECK_FUNCTION(name, ...) \
  static_assert(std::is_same_v<decltype(&::name), decltype(OpenSsl::name)>, #name);
MILLRACE_OPENSSL_FUNCTIONS(CHECK_FUNCTION)
#define CHECK_CONSTANT(name, value) static_assert(name == value, #name);
MILLRACE_OPENSSL_CONSTANTS(CHECK_CONSTANT)

void* Find(const char* name) { return dlsym(RTLD_DEFAULT, name); }

Bytes Over(std::string& bytes) { return {reinterpret_cast<uint8_t*>(bytes.data()), bytes.size()}; }

// With exactly the room that `held` asks for, so that the sanitizer sees any more.
std::string Decrypt(Connection& connection, std::string records) {
  std::vector<uint8_t> room(connection.held() + records.size() + 1);
  const size_t length = connection.Decrypt(Over(records), {room.data() + 1, room.size() - 1});
  return {room.begin() + 1, room.begin() + 1 + length};
}

std::string Unsent(Connection& connection) {
  std::string records(connection.unsent(), '\0');
  connection.TakeUnsent(Over(records));
  return records;
}

std::string Encrypt(Connection& connection, std::string plaintext, size_t room) {
  std::string records(room, '\0');
  records.resize(connection.Encrypt(Over(plaintext), Over(records)));
  return records + Unsent(connection);
}

// It has a certificate that it has signed itself, and trusts that.
std::unique_ptr<Context> MakeContext(int version) {
  SSL_CTX* raw = nullptr;
  auto context = Context::Adopt([&] { raw = SSL_CTX_new(TLS_method()); });
  EVP_PKEY* key = EVP_EC_gen("P-256");
  X509* certificate = X509_new();
  X509_NAME_add_entry_by_txt(X509_get_subject_name(certificate), "CN", MBSTRING_ASC,
                             reinterpret_cast<const uint8_t*>("test"), -1, -1, 0);
  X509_set_issuer_name(certificate, X509_get_subject_name(certificate));
  X509_gmtime_adj(X509_getm_notBefore(certificate), -60);
  X509_gmtime_adj(X509_getm_notAfter(certificate), 3600);
  X509_set_pubkey(certificate, key);
  X509_sign(certificate, key, EVP_sha256());
  SSL_CTX_use_cert_and_key(raw, certificate, key, nullptr, 1);
  X509_STORE_add_cert(SSL_CTX_get_cert_store(raw), certificate);
  SSL_CTX_set_max_proto_version(raw, version);
  SSL_CTX_set_session_cache_mode(raw, SSL_SESS_CACHE_BOTH | SSL_SESS_CACHE_NO_INTERNAL);
  X509_free(certificate);
  EVP_PKEY_free(key);
  SSL_CTX_free(raw);
  Connection::Prepare(*context);
  return context;
}

class Tls : public testing::TestWithParam<int> {
 protected:
  void SetUp() override {
    ASSERT_TRUE(LoadOpenSsl(Find));
    context_ = MakeContext(GetParam());
    Open("scope");
  }

  void Open(std::string_view scope, std::string_view session = {}) {
    Settings settings;
    settings.session = session;
    client_ = Connection::Create(*context_, settings);
    settings.is_server = settings.requests_certificate = true;
    settings.scope = scope;
    server_ = Connection::Create(*context_, settings);
  }

  void ShakeHands() {
    for (int flight = 0; flight < 4; flight++) {
      Decrypt(*client_, Unsent(*server_));
      Decrypt(*server_, Unsent(*client_));
    }
    for (Connection* each : {client_.get(), server_.get()}) {
      ASSERT_EQ(each->TakeEvents() & ~Connection::kNewSession, Connection::kHandshakeDone);
    }
  }

  std::unique_ptr<Context> context_;
  std::unique_ptr<Connection> client_, server_;
  std::mt19937 random_{1};
};

INSTANTIATE_TEST_SUITE_P(Versions, Tls, testing::Values(TLS1_2_VERSION, TLS1_3_VERSION));

TEST_P(Tls, CarriesBytesHoweverTheyAreCutAndHoweverLittleRoomThereIs) {
  ShakeHands();
  std::string sent, records, received;
  for (int i = 0; i < 100; i++) {
    std::string message(random_() % (i % 2 ? 100 : 50'000), '\0');
    for (char& each : message) each = static_cast<char>(random_());
    sent += message;
    records += Encrypt(*client_, message, random_() % 60'000);
  }
  client_->End();
  records += Unsent(*client_);
  for (size_t at = 0, size; at < records.size(); at += size) {
    size = 1 + random_() % (random_() % 2 ? 10 : 40'000);
    received += Decrypt(*server_, records.substr(at, size));
  }
  EXPECT_TRUE(received == sent);
  EXPECT_EQ(server_->TakeEvents(), Connection::kCloseNotify);
}

TEST_P(Tls, OutlivesItsContextAndDescribesThePeer) {
  context_.reset();
  ShakeHands();
  for (Connection* each : {client_.get(), server_.get()}) {
    EXPECT_EQ(each->handshake().verify_result, X509_V_OK);
    EXPECT_EQ(each->handshake().dh_bits, 0);
    const Chain chain = PeerChain(each->ssl(), each->handshake(), true);
    EXPECT_EQ(chain.certificates.size(), 1u);
    EXPECT_TRUE(chain.ends_in_root);
  }
}

TEST_P(Tls, ReadsNoRecordPastTheEndOfAHandshake) {
  // The end that finishes first sends data right behind its Finished.
  const bool is_modern = GetParam() == TLS1_3_VERSION;
  Connection& first = is_modern ? *client_ : *server_;
  Connection& second = is_modern ? *server_ : *client_;
  Decrypt(*client_, "");
  Decrypt(*server_, Unsent(*client_));
  Decrypt(*client_, Unsent(*server_));
  if (!is_modern) Decrypt(*server_, Unsent(*client_));
  const std::string flight = Unsent(first);
  const std::string data = Encrypt(first, "data", 100);

  EXPECT_NE(second.handshake().verify_result, X509_V_OK);
  EXPECT_EQ(Decrypt(second, flight + data), "");
  EXPECT_TRUE(second.TakeEvents() & Connection::kHandshakeDone);
  EXPECT_EQ(second.handshake().verify_result, X509_V_OK);
  EXPECT_EQ(second.unread(), data.size());
  EXPECT_EQ(Decrypt(second, data), "data");
  EXPECT_EQ(second.unread(), 0u);
}

TEST_P(Tls, LeavesNoErrorBehindForABadSignature) {
  // A copy of the trusted certificate's name and key, with another serial number and so a signature
  // that no longer fits.
  X509* forged = X509_dup(SSL_get_certificate(client_->ssl()));
  ASN1_INTEGER_set(X509_get_serialNumber(forged), 2);
  i2d_re_X509_tbs(forged, nullptr);
  SSL_use_certificate(client_->ssl(), forged);
  X509_free(forged);
  X509_VERIFY_PARAM_set_flags(SSL_get0_param(server_->ssl()), X509_V_FLAG_CHECK_SS_SIGNATURE);

  for (int flight = 0; flight < 2; flight++) {
    Decrypt(*client_, Unsent(*server_));
    for (const char each : Unsent(*client_)) {
      Decrypt(*server_, {each});
      ASSERT_EQ(ERR_peek_error(), 0u);
    }
  }
  EXPECT_EQ(server_->failure(), nullptr);
  EXPECT_EQ(server_->handshake().verify_result, X509_V_ERR_CERT_SIGNATURE_FAILURE);
}

TEST_P(Tls, ResumesASessionOnlyInItsScope) {
  ShakeHands();
  const std::string session = client_->TakeSession();
  for (const std::string scope : {"scope", "other"}) {
    Open(scope, session);
    ShakeHands();
    EXPECT_EQ(SSL_session_reused(server_->ssl()), scope == "scope");
  }
}

TEST_P(Tls, FailsForGoodOnACorruptRecord) {
  ShakeHands();
  std::string records = Encrypt(*client_, "sound", 0);
  records += Encrypt(*client_, "corrupt", 0);
  records.back() ^= 1;
  EXPECT_EQ(Decrypt(*server_, records), "sound");
  EXPECT_NE(server_->failure()->reason, "");
  EXPECT_EQ(ERR_peek_error(), 0u);
  EXPECT_NE(Unsent(*server_), "");
  EXPECT_EQ(Decrypt(*server_, Encrypt(*client_, "more", 0)), "");
  EXPECT_EQ(Encrypt(*server_, "more", 100), "");
}

TEST_P(Tls, TakesNoErrorOfAnotherForItsOwn) {
  ERR_raise(ERR_LIB_USER, 1);
  ShakeHands();
}

TEST_P(Tls, GivesNoPlaintextInAMutatedHandshake) {
  for (int round = 0; round < 200; round++) {
    Open("scope");
    for (int flight = 0; flight < 4; flight++) {
      Connection& to = flight % 2 ? *server_ : *client_;
      std::string records = Unsent(flight % 2 ? *client_ : *server_);
      if (!records.empty() && random_() % 2) records[random_() % records.size()] = random_();
      EXPECT_EQ(Decrypt(to, records), "");
    }
  }
}

TEST_P(Tls, StopsWhenAnotherTakesItsContextOver) {
  SSL_CTX_sess_set_new_cb(context_->raw(), [](SSL*, SSL_SESSION*) { return 0; });
  Decrypt(*client_, "");
  EXPECT_NE(client_->failure(), nullptr);
}

TEST_P(Tls, RefusesAListOfProtocolsThatIsCutShort) {
  Settings settings;
  settings.is_server = true;
  settings.scope = "scope";
  settings.protocols = "\x02h2\x08http";
  EXPECT_EQ(Connection::Create(*context_, settings), nullptr);
}

TEST_P(Tls, AdoptsOnlyTheOneContextThatIsLeftAlive) {
  SSL_CTX* made[2];
  EXPECT_EQ(Context::Adopt([] { SSL_CTX_free(SSL_CTX_new(TLS_method())); }), nullptr);
  const auto make_two = [&] {
    for (auto& each : made) each = SSL_CTX_new(TLS_method());
  };
  EXPECT_EQ(Context::Adopt(make_two), nullptr);
  for (auto* each : made) SSL_CTX_free(each);
}

TEST(OpenSsl, IsRefusedIfAFunctionIsMissingOrItsMajorVersionDiffers) {
  const auto with = [](std::string name, void* address) {
    OpenSsl functions;
    return FindOpenSsl([&](const char* each) { return each == name ? address : Find(each); },
                       &functions);
  };
  unsigned (*four)() = [] { return 4u; };
  EXPECT_TRUE(with("", nullptr));
  EXPECT_FALSE(with("SSL_read", nullptr));
  EXPECT_FALSE(with("OPENSSL_version_major", reinterpret_cast<void*>(four)));
}

}  // namespace
}  // namespace millrace::tls
