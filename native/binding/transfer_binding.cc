// Moving bytes between sockets and Uint8Arrays. The arrays are arguments, not elements of a list,
// because reading an element could run JavaScript that detaches one already looked at.
#include "binding/loop.h"

namespace millrace {
namespace {

using Info = const Napi::CallbackInfo&;

// Turns the first `count` parts into `loop.vectors`. Their arrays are the arguments from `first`
// on.
void ResolveParts(Loop& loop, size_t count, Info info, size_t first) {
  // Buffers of a few chunks tend to alternate, and looking an array up costs more than a copy.
  constexpr size_t kRemembered = 8;
  struct {
    int64_t index = -1;
    Span<uint8_t> bytes{};
  } seen[kRemembered];

  for (size_t i = 0; i < count; i++) {
    const Part part = loop.tables.parts[i];
    auto& memory = seen[part.memory % kRemembered];
    if (memory.index != part.memory) memory = {part.memory, ToBytes(info[first + part.memory])};
    if (uint64_t{part.offset} + part.length > memory.bytes.size) {
      throw Napi::RangeError::New(info.Env(), "A part lies outside its memory");
    }
    loop.vectors[i] = {memory.bytes.data + part.offset, part.length};
  }
}

Napi::Value Read(Loop& loop, Info info) {
  const auto bytes = ToBytes(info[1], info[2], info[3]);
  return Number(info, loop.ToSocket(info[0]).Read(bytes.data, bytes.size));
}

Napi::Value Write(Loop& loop, Info info) {
  const Socket& socket = loop.ToSocket(info[0]);
  const size_t count = ToInteger(info[1], 1, Tables::kMaxParts);
  ResolveParts(loop, count, info, 2);
  if (count > 1) return Number(info, socket.Write(loop.vectors, count));
  const iovec only = loop.vectors[0];
  return Number(info, socket.Write(static_cast<uint8_t*>(only.iov_base), only.iov_len));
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
      throw Napi::RangeError::New(info.Env(), "A part lies outside the landing area");
    }
  }
}

Napi::Value Send(Loop& loop, Info info) {
  Socket& socket = loop.ToSocket(info[0]);
  const size_t count = ToInteger(info[1], 1, DatagramSender::kMaxBatch);
  uint64_t parts = 0;
  for (size_t i = 0; i < count; i++) parts += loop.tables.outgoing[i].parts;
  if (parts > Tables::kMaxParts) throw Napi::RangeError::New(info.Env(), "Too many parts");
  ResolveParts(loop, parts, info, 2);
  return Number(info, loop.sender.Send(socket, loop.tables.outgoing, count, loop.vectors));
}

}  // namespace

void DefineTransfers(Napi::Object target, const std::shared_ptr<Loop>& loop) {
  Define(target, "read", loop, Read);
  Define(target, "write", loop, Write);
  Define(target, "receive", loop, Receive);
  Define(target, "copyReceived", loop, CopyReceived);
  Define(target, "send", loop, Send);
}

}  // namespace millrace
