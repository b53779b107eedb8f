#pragma once

#include <sys/socket.h>

#include "io/ring.h"

namespace millrace {

// One read or write of a stream, among several that are made together.
struct Transfer {
  int32_t fd;
  // How many of the batch's parts belong to this transfer.
  uint32_t parts;
  // A count, or -errno.
  int32_t result;
};

// Reads or writes a batch of streams, each once and in order: with one system call where there is
// a Ring, and otherwise with one for each.
class StreamMover {
 public:
  static constexpr size_t kMaxBatch = Ring::kMaxCalls;
  // With no descriptor to spare for the ring, it tries again after this many batches.
  static constexpr size_t kBatchesBetweenTries = 1000;

  // Closes the ring. If `may_use_ring`, the next batch that could gain from one tries to open it.
  void Reset(bool may_use_ring);

  // `parts` are those of all the transfers, in order. A read fills exactly one.
  void Read(Transfer* transfers, size_t count, iovec* parts);
  void Write(Transfer* transfers, size_t count, iovec* parts);

 private:
  void Run(Transfer* transfers, size_t count);

  Ring ring_;
  // Counts down the batches until the next attempt to open the ring. 0 means no more attempts.
  size_t batches_until_open_ = 0;
  SocketCall calls_[kMaxBatch];
  msghdr messages_[kMaxBatch];
  // The buffer into which small parts are copied together.
  char joined_[64 * 1024];
};

}  // namespace millrace
