// Moving bytes between sockets and Uint8Arrays. The arrays are arguments, not elements of a list,
// because reading an element could run JavaScript that detaches one already looked at.
#include "binding/loop.h"

namespace millrace {
namespace {

using Info = const Napi::CallbackInfo&;

// Turns the first `count` parts into `loop.vectors`. Their arrays are the arguments from `first`
// on.
void ResolveParts(Loop& loop, size_t count, Info info, size_t first) {
  if (count > Tables::kMaxParts) throw Napi::RangeError::New(info.Env(), "Too many parts");
  // Cache recent arrays: buffers usually come from a few chunks, and a lookup costs more than a
  // copy.
  constexpr size_t kRemembered = 8;
  struct {
    int64_t index = -1;
    Span<uint8_t> bytes{};
  } seen[kRemembered];

  for (size_t i = 0; i < count; i++) {
    const Part part = loop.tables.parts[i];
    Span<uint8_t> bytes{reinterpret_cast<uint8_t*>(&loop.tables.parts[i].position),
                        sizeof part.position};
    if (part.memory != Part::kInRow) {
      auto& memory = seen[part.memory % kRemembered];
      if (memory.index != part.memory) memory = {part.memory, ToBytes(info[first + part.memory])};
      bytes = memory.bytes;
    }
    if (uint64_t{part.offset} + part.length > bytes.size) {
      throw Napi::RangeError::New(info.Env(), "A part lies outside its memory");
    }
    loop.vectors[i] = {bytes.data + part.offset, part.length};
  }
}

// Validate a copy of the table before the first system call, because a read could overwrite the
// table itself.
template <bool kIsRead>
void TransferEach(Loop& loop, Info info) {
  const size_t count = ToInteger(info[0], 1, StreamMover::kMaxBatch);
  Transfer transfers[StreamMover::kMaxBatch];
  size_t parts = 0;
  for (size_t i = 0; i < count; i++) {
    const Transfer& transfer = transfers[i] = loop.tables.transfers[i];
    loop.ToSocket(info.Env(), transfer.fd);
    if (kIsRead && transfer.parts != 1) {
      throw Napi::RangeError::New(info.Env(), "A read fills exactly one part");
    }
    parts += transfer.parts;
  }
  ResolveParts(loop, parts, info, 1);
  if (kIsRead) {
    loop.streams.Read(transfers, count, loop.vectors);
  } else {
    loop.streams.Write(transfers, count, loop.vectors);
  }
  for (size_t i = 0; i < count; i++) loop.tables.transfers[i].result = transfers[i].result;
}

Napi::Value Receive(Loop& loop, Info info) {
  const Socket& socket = loop.ToSocket(info[0]);
  const size_t wanted = ToInteger(info[1], 1, DatagramReceiver::kMaxBatch);
  const size_t max_size = ToInteger(info[2], 1, DatagramReceiver::kMaxSize);
  return Number(info, loop.receiver.Receive(socket, wanted, max_size, loop.tables.received));
}

void CopyReceived(Loop& loop, Info info) {
  const size_t count = ToInteger(info[0], 0, Tables::kMaxParts);
  ResolveParts(loop, count, info, 1);
  for (size_t i = 0; i < count; i++) {
    if (!loop.receiver.CopyOut(loop.tables.parts[i].position, loop.vectors[i])) {
      throw Napi::RangeError::New(info.Env(), "A part lies outside the staging area");
    }
  }
}

Napi::Value Send(Loop& loop, Info info) {
  Socket& socket = loop.ToSocket(info[0]);
  const size_t count = ToInteger(info[1], 1, DatagramSender::kMaxBatch);
  uint64_t parts = 0;
  for (size_t i = 0; i < count; i++) parts += loop.tables.outgoing[i].parts;
  ResolveParts(loop, parts, info, 2);
  return Number(info, loop.sender.Send(socket, loop.tables.outgoing, count, loop.vectors));
}

}  // namespace

void DefineTransfers(Napi::Object target, const std::shared_ptr<Loop>& loop) {
  Define(target, "read", loop, TransferEach<true>);
  Define(target, "write", loop, TransferEach<false>);
  Define(target, "receive", loop, Receive);
  Define(target, "copyReceived", loop, CopyReceived);
  Define(target, "send", loop, Send);
}

}  // namespace millrace
