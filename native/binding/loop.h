#pragma once

#include <napi.h>

#include <memory>

#include "binding/arguments.h"
#include "io/datagram_receiver.h"
#include "io/datagram_sender.h"
#include "io/poller.h"
#include "io/stream_mover.h"

namespace millrace {

// A range of one of the Uint8Arrays that a call is given.
struct Part {
  // As the memory: the four bytes of `position`, so that a frame's length needs no buffer.
  static constexpr uint32_t kInRow = UINT32_MAX;

  uint32_t memory;
  uint32_t offset;
  uint32_t length;
  // For a received datagram, its position in the landing area.
  uint32_t position;
};

// What a batch is described in, in both directions. TypeScript sees each field as an Int32Array,
// and lib/transport/backend/epoll/tables.ts has their layouts. Nothing it writes here is trusted.
struct Tables {
  static constexpr size_t kMaxParts = 1024;  // UIO_MAXIOV

  // The first rows of `ready`, `transfers` and `parts`, which are all that a lone stream uses,
  // share a page.
  ReadyEvent ready[Poller::kMaxEvents];
  // Set during a call, it asks for one more, with no rows, once ticks and promise jobs have run.
  int32_t call_again;
  Transfer transfers[StreamMover::kMaxBatch];
  Part parts[kMaxParts];
  Endpoint addresses[2];
  ReceivedDatagram received[DatagramReceiver::kMaxBatch];
  OutgoingDatagram outgoing[DatagramSender::kMaxBatch];
};

class Watcher;

// The native half of one thread's event loop.
struct Loop {
  explicit Loop(std::shared_ptr<Mapping> table_memory)
      : memory(std::move(table_memory)), tables(*reinterpret_cast<Tables*>(memory->data())) {}

  // Throws unless the value is the descriptor of a socket that this loop opened and still has.
  Socket& ToSocket(Napi::Value fd) { return ToSocket(fd.Env(), ToInt32(fd)); }
  Socket& ToSocket(Napi::Env env, int fd) {
    Socket* socket = poller.Find(fd);
    if (!socket) throw Napi::RangeError::New(env, "The descriptor is not an open socket");
    return *socket;
  }

  const std::shared_ptr<Mapping> memory;
  Tables& tables;
  Poller poller;
  DatagramReceiver receiver;
  DatagramSender sender;
  StreamMover streams;
  iovec vectors[Tables::kMaxParts];
  // Null while the loop is stopped, when it has no sockets.
  Watcher* watcher = nullptr;
};

void DefineSocketCalls(Napi::Object target, const std::shared_ptr<Loop>& loop);
void DefineTransfers(Napi::Object target, const std::shared_ptr<Loop>& loop);

}  // namespace millrace
