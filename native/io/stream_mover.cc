#include "io/stream_mover.h"

#include <cstring>

#include "io/system.h"

namespace millrace {
namespace {

using Kind = SocketCall::Kind;

// The kernel spends more on each part of a gathered write than it costs to copy a small one.
constexpr size_t kSmallPart = 256;

size_t TotalOf(const iovec* parts, size_t count) {
  size_t total = 0;
  for (size_t i = 0; i < count; i++) total += parts[i].iov_len;
  return total;
}

void Join(const iovec* parts, size_t count, char* out) {
  for (size_t i = 0; i < count; out += parts[i++].iov_len) {
    const auto [data, size] = parts[i];
    // Length prefixes are common, and the compiler inlines a copy of constant size.
    size == 4 ? std::memcpy(out, data, 4) : std::memcpy(out, data, size);
  }
}

SocketCall CallOf(Kind kind, int fd, void* data, size_t size) {
  return {kind, fd, data, static_cast<uint32_t>(size), 0};
}

int Make(const SocketCall& call) {
  return SystemCall([&] {
    if (call.kind == Kind::kRecv) return recv(call.fd, call.data, call.size, kReceiveFlags);
    if (call.kind == Kind::kSend) return send(call.fd, call.data, call.size, kSendFlags);
    return sendmsg(call.fd, static_cast<msghdr*>(call.data), kSendFlags);
  });
}

}  // namespace

void StreamMover::Reset(bool may_use_ring) {
  ring_.Close();
  batches_until_open_ = may_use_ring ? 1 : 0;
}

void StreamMover::Read(Transfer* transfers, size_t count, iovec* parts) {
  for (size_t i = 0; i < count; i++) {
    calls_[i] = CallOf(Kind::kRecv, transfers[i].fd, parts[i].iov_base, parts[i].iov_len);
  }
  Run(transfers, count);
}

void StreamMover::Write(Transfer* transfers, size_t count, iovec* parts) {
  size_t used = 0;
  for (size_t i = 0; i < count; parts += transfers[i++].parts) {
    const int fd = transfers[i].fd;
    const size_t pieces = transfers[i].parts;
    const size_t total = TotalOf(parts, pieces);
    if (pieces == 1) {
      calls_[i] = CallOf(Kind::kSend, fd, parts->iov_base, total);
    } else if (total <= pieces * kSmallPart && total <= sizeof joined_ - used) {
      Join(parts, pieces, joined_ + used);
      calls_[i] = CallOf(Kind::kSend, fd, joined_ + used, total);
      used += total;
    } else {
      messages_[i] = {};
      messages_[i].msg_iov = parts;
      messages_[i].msg_iovlen = pieces;
      calls_[i] = CallOf(Kind::kSendMessage, fd, &messages_[i], 1);
    }
  }
  Run(transfers, count);
}

// Each system call leaves the processor's caches cold, so all the other work comes before or after.
void StreamMover::Run(Transfer* transfers, size_t count) {
  if (count > 1 && batches_until_open_ > 0 && --batches_until_open_ == 0) {
    const int result = ring_.Open();
    if (result == -EMFILE || result == -ENFILE) batches_until_open_ = kBatchesBetweenTries;
  }
  const size_t made = count > 1 && ring_.is_open() ? ring_.Run(calls_, count) : 0;
  for (size_t i = made; i < count; i++) calls_[i].result = Make(calls_[i]);
  for (size_t i = 0; i < count; i++) transfers[i].result = calls_[i].result;
}

}  // namespace millrace
