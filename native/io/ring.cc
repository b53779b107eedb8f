#include "io/ring.h"

#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <numeric>

#include "io/system.h"

#if __has_include(<linux/io_uring.h>)
#include <linux/io_uring.h>
#endif

namespace millrace {

#if defined(IORING_SETUP_DEFER_TASKRUN) && defined(SYS_io_uring_setup)

namespace {

// The kernel's default, for a submission queue whose size is a power of two.
constexpr uint32_t kCompletions = 2 * Ring::kMaxCalls;

void Describe(const SocketCall& call, size_t index, io_uring_sqe* entry) {
  using Kind = SocketCall::Kind;
  *entry = {};
  entry->opcode = call.kind == Kind::kRecv   ? IORING_OP_RECV
                  : call.kind == Kind::kSend ? IORING_OP_SEND
                                             : IORING_OP_SENDMSG;
  entry->fd = call.fd;
  entry->addr = reinterpret_cast<uintptr_t>(call.data);
  entry->len = call.size;
  // io_uring ignores O_NONBLOCK, and would keep the call until the socket is ready.
  entry->msg_flags = MSG_DONTWAIT | (call.kind == Kind::kRecv ? 0 : MSG_NOSIGNAL);
  entry->user_data = index;
}

}  // namespace

int Ring::Open() {
  if (prctl(PR_GET_SECCOMP) > 0) return -EPERM;
  io_uring_params params{};
  // With these flags the kernel does the work only inside our system calls, and a failed entry does
  // not stop the rest.
  params.flags = IORING_SETUP_SINGLE_ISSUER | IORING_SETUP_DEFER_TASKRUN | IORING_SETUP_SUBMIT_ALL;
  fd_ = SystemCall([&] { return syscall(SYS_io_uring_setup, kMaxCalls, &params); });
  if (!is_open()) return fd_;

  const auto map = [this](size_t size, off_t offset) {
    void* start = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_SHARED, fd_, offset);
    return start == MAP_FAILED ? Area{} : Area{start, size};
  };
  queues_ = map(std::max(params.sq_off.array + kMaxCalls * sizeof(uint32_t),
                         params.cq_off.cqes + kCompletions * sizeof(io_uring_cqe)),
                IORING_OFF_SQ_RING);
  entries_ = map(kMaxCalls * sizeof(io_uring_sqe), IORING_OFF_SQES);
  if (!queues_.start || !entries_.start || params.cq_entries != kCompletions) {
    Close();
    return -ENOMEM;
  }

  const auto word = [this](uint32_t offset) {
    return reinterpret_cast<uint32_t*>(static_cast<uint8_t*>(queues_.start) + offset);
  };
  submission_tail_ = word(params.sq_off.tail);
  completion_head_ = word(params.cq_off.head);
  completion_tail_ = word(params.cq_off.tail);
  completions_ = reinterpret_cast<io_uring_cqe*>(word(params.cq_off.cqes));
  std::iota(word(params.sq_off.array), word(params.sq_off.array) + kMaxCalls, 0);
  return 0;
}

size_t Ring::Run(SocketCall* calls, size_t count) {
  auto* const entries = static_cast<io_uring_sqe*>(entries_.start);
  uint32_t tail = *submission_tail_;
  for (size_t i = 0; i < count; i++) Describe(calls[i], i, &entries[tail++ % kMaxCalls]);
  __atomic_store_n(submission_tail_, tail, __ATOMIC_RELEASE);

  const auto taken = static_cast<size_t>(std::max(0, Enter(count, count)));
  // All entries should be complete by now. Check anyway, because a pending one could write to the
  // caller's memory.
  for (size_t done = 0; (done += Reap(calls)) < taken;) Enter(0, taken - done);
  if (taken < count) Close();
  return taken;
}

int Ring::Enter(size_t submitted, size_t awaited) const {
  return SystemCall([&] {
    return syscall(SYS_io_uring_enter, fd_, submitted, awaited, IORING_ENTER_GETEVENTS, nullptr,
                   0L);
  });
}

size_t Ring::Reap(SocketCall* calls) {
  const uint32_t head = *completion_head_;
  const uint32_t tail = __atomic_load_n(completion_tail_, __ATOMIC_ACQUIRE);
  for (uint32_t at = head; at != tail; at++) {
    const io_uring_cqe& completion = completions_[at % kCompletions];
    calls[completion.user_data].result = completion.res;
  }
  __atomic_store_n(completion_head_, tail, __ATOMIC_RELEASE);
  return tail - head;
}

#else  // The headers are older than Linux 6.1, so it never opens.

int Ring::Open() { return -ENOSYS; }
size_t Ring::Run(SocketCall*, size_t) { return 0; }

#endif

void Ring::Close() {
  for (Area* area : {&queues_, &entries_}) {
    if (area->start) munmap(area->start, area->size);
    *area = {};
  }
  if (is_open()) close(fd_);
  fd_ = -1;
}

}  // namespace millrace
