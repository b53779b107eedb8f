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
  // A value of `memory` that means the bytes are in `position` itself, so that a length prefix
  // needs no buffer.
  static constexpr uint32_t kInRow = UINT32_MAX;

  uint32_t memory;
  uint32_t offset;
  uint32_t length;
  // For a received datagram, its position in the staging area.
  uint32_t position;
};

// The tables that describe a batch, in both directions. TypeScript sees each field as an
// Int32Array, and lib/transport/backend/epoll/tables.ts has the layouts. Values that TypeScript
// writes are never trusted.
struct Tables {
  static constexpr size_t kMaxParts = 1024;  // UIO_MAXIOV

  // A batch of one stream uses only the first rows of `ready`, `transfers` and `parts`, so those
  // rows share a page.
  ReadyEvent ready[Poller::kMaxEvents];
  // JavaScript sets this during a callback to request another, with no rows, after ticks and
  // promise jobs have run.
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
