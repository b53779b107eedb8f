#include "io/stream_mover.h"

#include <fcntl.h>
#include <gtest/gtest.h>
#include <linux/filter.h>
#include <linux/io_uring.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <filesystem>
#include <memory>
#include <random>
#include <string>
#include <vector>

namespace millrace {
namespace {

constexpr size_t kStreams = StreamMover::kMaxBatch;

using Texts = std::vector<std::string>;
using Results = std::vector<int>;

bool KernelHasRings() {
  io_uring_params params{};
  params.flags = IORING_SETUP_SINGLE_ISSUER | IORING_SETUP_DEFER_TASKRUN;
  return prctl(PR_GET_SECCOMP) <= 0 && close(syscall(SYS_io_uring_setup, 1, &params)) == 0;
}

// -1 if there is none.
int RingDescriptor() {
  for (const auto& entry : std::filesystem::directory_iterator("/proc/self/fd")) {
    if (read_symlink(entry) == "anon_inode:[io_uring]") return std::stoi(entry.path().filename());
  }
  return -1;
}

// Pairs of Unix sockets. The parameter is whether a ring is allowed.
class StreamMoverTest : public testing::TestWithParam<bool> {
 protected:
  void SetUp() override {
    mover_->Reset(GetParam());
    for (int* pair : ends_) ASSERT_EQ(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, pair), 0);
  }

  void TearDown() override {
    for (const int* pair : ends_) close(pair[0]), close(pair[1]);
  }

  // Writes each list of texts to one stream.
  Results Write(std::vector<Texts> streams) {
    std::vector<Transfer> transfers;
    std::vector<iovec> parts;
    for (Texts& texts : streams) {
      transfers.push_back({ends_[transfers.size()][0], static_cast<uint32_t>(texts.size()), 0});
      for (std::string& text : texts) parts.push_back({text.data(), text.size()});
    }
    mover_->Write(transfers.data(), transfers.size(), parts.data());
    Results results;
    for (const Transfer& transfer : transfers) results.push_back(transfer.result);
    return results;
  }

  // What each of the first streams gives, or its -errno as text.
  Texts Read(size_t count) {
    Texts texts(count, std::string(8192, '.'));
    std::vector<Transfer> transfers;
    std::vector<iovec> parts;
    for (std::string& text : texts) {
      transfers.push_back({ends_[transfers.size()][1], 1, 0});
      parts.push_back({text.data(), text.size()});
    }
    mover_->Read(transfers.data(), count, parts.data());
    for (size_t i = 0; i < count; i++) {
      const int result = transfers[i].result;
      texts[i] = result < 0 ? std::to_string(result) : texts[i].substr(0, result);
    }
    return texts;
  }

  bool Echoes() {
    return Write({{"a"}, {"b", "c"}}) == Results{1, 2} && Read(2) == Texts{"a", "bc"};
  }

  const std::unique_ptr<StreamMover> mover_ = std::make_unique<StreamMover>();
  int ends_[kStreams][2];
};

INSTANTIATE_TEST_SUITE_P(Ring, StreamMoverTest, testing::Bool());

TEST_P(StreamMoverTest, OpensARingForTheFirstBatchOfSeveralAndClosesIt) {
  EXPECT_EQ(Write({{"a"}}), Results{1});
  EXPECT_EQ(Read(1), Texts{"a"});
  EXPECT_EQ(RingDescriptor(), -1);
  EXPECT_TRUE(Echoes());
  EXPECT_EQ(RingDescriptor() >= 0, GetParam() && KernelHasRings());
  EXPECT_EQ(fcntl(RingDescriptor(), F_GETFD) & FD_CLOEXEC, FD_CLOEXEC);
  mover_->Reset(false);
  EXPECT_EQ(RingDescriptor(), -1);
}

TEST_P(StreamMoverTest, OpensTheRingLaterIfDescriptorsWereLacking) {
  rlimit limit;
  ASSERT_EQ(getrlimit(RLIMIT_NOFILE, &limit), 0);
  // The sanitizers need descriptors too, the first time that they check a type.
  EXPECT_EQ(Write({{"a"}}), Results{1});
  EXPECT_EQ(Read(1), Texts{"a"});
  const rlimit none{0, limit.rlim_max};
  ASSERT_EQ(setrlimit(RLIMIT_NOFILE, &none), 0);
  const bool has_echoed = Echoes();
  ASSERT_EQ(setrlimit(RLIMIT_NOFILE, &limit), 0);
  EXPECT_TRUE(has_echoed);
  EXPECT_EQ(RingDescriptor(), -1);
  for (size_t i = 0; i < StreamMover::kBatchesBetweenTries; i += 2) ASSERT_TRUE(Echoes());
  EXPECT_EQ(RingDescriptor() >= 0, GetParam() && KernelHasRings());
}

// Many rounds wrap the ring's queues, and a full batch has more than there is room to join.
TEST_P(StreamMoverTest, EachStreamGetsItsOwnBytes) {
  std::mt19937 random(3);
  for (size_t round = 0; round < 60; round++) {
    std::vector<Texts> streams(round % 4 == 0 ? kStreams : 1 + random() % kStreams);
    Texts expected;
    Results sizes;
    for (Texts& texts : streams) {
      std::string& whole = expected.emplace_back();
      const size_t longest = random() % 4 == 0 ? 600 : 400;
      for (size_t left = 1 + random() % 13; left > 0; left--) {
        const size_t size = random() % 5 == 0 ? 4 : 1 + random() % longest;
        whole += texts.emplace_back(size, static_cast<char>(random()));
      }
      sizes.push_back(static_cast<int>(whole.size()));
    }
    ASSERT_EQ(Write(streams), sizes);
    ASSERT_EQ(Read(streams.size()), expected);
  }
}

TEST_P(StreamMoverTest, NeverWaitsAndKeepsNoCallForLater) {
  const std::string again = std::to_string(-EAGAIN);
  EXPECT_EQ(Read(2), (Texts{again, again}));
  EXPECT_TRUE(Echoes());

  const std::string big(1 << 23, 'x');
  for (const int sent : Write({{big}, {big, big}})) {
    EXPECT_GT(sent, 0);
    EXPECT_LT(sent, 1 << 23);
  }
  EXPECT_EQ(Write({{big}, {big, big}}), (Results{-EAGAIN, -EAGAIN}));
  while (Read(2) != Texts{again, again}) continue;
  EXPECT_TRUE(Echoes());
}

TEST_P(StreamMoverTest, AFailureIsItsOwnAndRaisesNoSignal) {
  for (const size_t i : {0, 1}) shutdown(ends_[i][0], SHUT_WR);
  const std::string large(1000, 'x');
  EXPECT_EQ(Write({{"a"}, {large, large}, {"c"}}), (Results{-EPIPE, -EPIPE, 1}));
  EXPECT_EQ(Read(3), (Texts{"", "", "c"}));
}

TEST_P(StreamMoverTest, GoesOnWithoutARingThatFails) {
  EXPECT_TRUE(Echoes());
  if (const int ring = RingDescriptor(); ring >= 0) dup2(STDIN_FILENO, ring);
  EXPECT_TRUE(Echoes());
  EXPECT_TRUE(Echoes());
  EXPECT_EQ(RingDescriptor(), -1);
}

TEST_P(StreamMoverTest, SurvivesAFilterThatKillsForIoUring) {
  sock_filter program[] = {
      BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, nr)),
      BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_io_uring_setup, 0, 1),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
      BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
  };
  const sock_fprog filter{std::size(program), program};
  const auto confine = [&] {
    return prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 &&
           prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) == 0;
  };
  EXPECT_EXIT(_exit(confine() && Echoes() ? 0 : 1), testing::ExitedWithCode(0), "");
}

}  // namespace
}  // namespace millrace
