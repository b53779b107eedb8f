#pragma once

#include <cstddef>
#include <cstdint>

struct io_uring_cqe;

namespace millrace {

// A call of recv, send or sendmsg that must not block.
struct SocketCall {
  enum class Kind : uint8_t { kRecv, kSend, kSendMessage };

  Kind kind;
  int fd;
  // The bytes, or else a msghdr.
  void* data;
  uint32_t size;
  // A count, or -errno.
  int result;
};

// Makes many socket calls with one system call, through io_uring. Nothing is asynchronous: a call
// that would have to wait gives EAGAIN, so the kernel holds no buffer or socket between runs.
// It belongs to the thread that opens it.
class Ring {
 public:
  static constexpr size_t kMaxCalls = 64;

  Ring() = default;
  ~Ring() { Close(); }
  Ring(const Ring&) = delete;
  Ring& operator=(const Ring&) = delete;

  bool is_open() const { return fd_ >= 0; }

  // Returns 0 or -errno. It fails before Linux 6.1, where io_uring is turned off, and under a
  // seccomp filter, which may kill the process for trying. It must be closed.
  int Open();
  void Close();

  // Makes the calls in order, and returns how many it has made. If the kernel did not take them all
  // the ring closes. It must be open, and `count` at most kMaxCalls.
  size_t Run(SocketCall* calls, size_t count);

 private:
  struct Area {
    void* start = nullptr;
    size_t size = 0;
  };

  int Enter(size_t submitted, size_t awaited) const;
  size_t Reap(SocketCall* calls);

  int fd_ = -1;
  Area queues_;
  Area entries_;
  // These point into `queues_`, which the kernel shares.
  uint32_t* submission_tail_ = nullptr;
  uint32_t* completion_head_ = nullptr;
  const uint32_t* completion_tail_ = nullptr;
  const io_uring_cqe* completions_ = nullptr;
};

}  // namespace millrace
