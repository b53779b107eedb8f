#include <arpa/inet.h>
#include <fcntl.h>
#include <gtest/gtest.h>
#include <sys/epoll.h>
#include <unistd.h>

#include <cstring>
#include <random>
#include <string>
#include <vector>

#include "io/datagram_receiver.h"
#include "io/datagram_sender.h"
#include "io/poller.h"

namespace millrace {
namespace {

Endpoint Loopback(uint16_t port) { return {{Tag(kIPv4, port), {htonl(INADDR_LOOPBACK)}, 0}}; }

Endpoint RoundTrip(const Endpoint& endpoint, Family socket_family) {
  SocketAddress address;
  Endpoint result;
  std::memset(&address, 0xee, sizeof address);
  std::memset(&result, 0xee, sizeof result);
  const socklen_t length = ToSocketAddress(endpoint, socket_family, &address);
  ToEndpoint(address, length, &result);
  return result;
}

TEST(EndpointTest, IPv4HasOneFormOnBothKindsOfSocket) {
  const Endpoint address = Loopback(53);
  for (const Family family : {kIPv4, kIPv6}) {
    const Endpoint result = RoundTrip(address, family);
    EXPECT_EQ(std::memcmp(&result.ip, &address.ip, sizeof address.ip), 0);
  }
}

TEST(EndpointTest, UnixNamesKeepTheirLengthAndNoOtherBytes) {
  for (const char first : {'\0', '/'}) {
    for (uint32_t length = 0; length <= sizeof(UnixEndpoint::path); length++) {
      Endpoint name;
      name.local = {Tag(kUnix, length), {}};
      std::memset(name.local.path, 'x', length);
      if (length > 0) name.local.path[0] = first;
      const Endpoint result = RoundTrip(name, kUnix);
      EXPECT_EQ(result.local.tag, name.local.tag);
      if (length == 0) continue;
      EXPECT_EQ(std::memcmp(&result, &name, sizeof name), 0) << length;
    }
  }
}

TEST(EndpointTest, GarbageStaysWithinAnAddress) {
  std::mt19937 random(20);
  for (int round = 0; round < 100000; round++) {
    uint32_t words[sizeof(Endpoint) / 4];
    for (uint32_t& word : words) word = random();
    words[0] = Tag(static_cast<Family>(random() % 8), (random() & 0xffff) >> random() % 16);
    Endpoint endpoint;
    std::memcpy(&endpoint, words, sizeof endpoint);
    SocketAddress address;
    ASSERT_LE(ToSocketAddress(endpoint, round % 2 ? kIPv4 : kIPv6, &address), sizeof address);
  }
}

// One UDP socket on loopback, which sends to itself.
class IoTest : public testing::Test {
 protected:
  void SetUp() override {
    ASSERT_GE(poller_.Start(), 0);
    fd_ = poller_.Open(kIPv4, false);
    ASSERT_EQ(socket().Bind(Loopback(0)), 0);
    ASSERT_EQ(socket().LocalAddress(&address_), 0);
  }

  Socket& socket() { return *poller_.Find(fd_); }

  int Send(std::vector<std::string> texts) {
    std::vector<iovec> parts;
    for (std::string& text : texts) parts.push_back({text.data(), text.size()});
    const std::vector<OutgoingDatagram> datagrams(texts.size(), {1, Loopback(0).ip, address_});
    return sender_.Send(socket(), datagrams.data(), datagrams.size(), parts.data());
  }

  // What each read gave, with "!" for one that did not fit.
  std::vector<std::string> Receive(size_t max_size) {
    std::vector<std::string> texts;
    const int count = receiver_.Receive(socket(), DatagramReceiver::kMaxBatch, max_size, rows_);
    for (int i = 0; i < count; i++) {
      std::string& text = texts.emplace_back("!");
      if (rows_[i].length < 0) continue;
      text.resize(rows_[i].length);
      EXPECT_TRUE(receiver_.CopyOut(rows_[i].position, {text.data(), text.size()}));
    }
    return texts;
  }

  using Texts = std::vector<std::string>;

  Poller poller_;
  int fd_ = -1;
  Endpoint address_{};
  DatagramSender sender_;
  DatagramReceiver receiver_;
  ReceivedDatagram rows_[DatagramReceiver::kMaxBatch];
};

TEST_F(IoTest, SocketsNeitherBlockNorSurviveExec) {
  EXPECT_TRUE(fcntl(fd_, F_GETFL) & O_NONBLOCK);
  EXPECT_TRUE(fcntl(fd_, F_GETFD) & FD_CLOEXEC);
  poller_.Stop();
  EXPECT_EQ(fcntl(fd_, F_GETFD), -1);
}

TEST_F(IoTest, EventsCarryTheirGenerationAndRepeatUntilTheSocketIsRead) {
  ReadyEvent events[Poller::kMaxEvents];
  ASSERT_EQ(poller_.Watch(socket(), EPOLLIN, 77), 0);
  Send({"x"});
  for (int i = 0; i < 2; i++) {
    ASSERT_EQ(poller_.Collect(events), 1);
    EXPECT_EQ(events[0].fd, fd_);
    EXPECT_EQ(events[0].generation, 77u);
  }
  // As a child does between fork and exec.
  const int copy = dup(fd_);
  poller_.Close(socket());
  EXPECT_EQ(poller_.Collect(events), 0);
  close(copy);
}

TEST_F(IoTest, TheStagingAreaServesEverySizeLimit) {
  for (const size_t limit : {size_t{2}, DatagramReceiver::kMaxSize, size_t{65535}, size_t{3}}) {
    ASSERT_EQ(Send({"abc"}), 1);
    EXPECT_EQ(Receive(limit), Texts{limit < 3 ? "!" : "abc"});
  }
  char byte;
  EXPECT_FALSE(receiver_.CopyOut(SIZE_MAX, {&byte, 1}));
}

TEST_F(IoTest, AFoldedSendHasRoomForItsSourceAndArrivesWithBoth) {
  socket().UseGso(true);
  ASSERT_EQ(socket().SetOption("UDP_GRO", 1), 0);
  ASSERT_EQ(socket().SetOption("IP_PKTINFO", 1), 0);
  ASSERT_EQ(Send({"aa", "bb", "c", "", "d"}), 5);
  EXPECT_EQ(Receive(65535), (Texts{"aabbc", "", "d"}));
  EXPECT_EQ(rows_[0].segment, 2);
  EXPECT_EQ(rows_[0].arrival.words[0], htonl(INADDR_LOOPBACK));
  EXPECT_EQ(rows_[2].segment, 0);
}

TEST_F(IoTest, ARefusedFoldFallsBackToPlainDatagrams) {
  socket().UseGso(true);
  // The kernel cannot segment without checksums.
  const int on = 1;
  ASSERT_EQ(setsockopt(fd_, SOL_SOCKET, SO_NO_CHECK, &on, sizeof on), 0);
  ASSERT_EQ(Send({"aa", "bb"}), 2);
  EXPECT_EQ(Receive(9), (Texts{"aa", "bb"}));
  EXPECT_EQ(socket().max_segment, 0u);
}

}  // namespace
}  // namespace millrace
