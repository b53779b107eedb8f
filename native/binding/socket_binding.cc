// Opening, addressing and configuring sockets.
#include <net/if.h>
#include <uv.h>

#include <algorithm>
#include <string>

#include "binding/bindings.h"
#include "binding/loop.h"
#include "binding/watcher.h"

namespace millrace {
namespace {

using Info = const Napi::CallbackInfo&;

std::string ToText(Napi::Value value) {
  if (!value.IsString()) throw Napi::TypeError::New(value.Env(), "Expected a string");
  return value.As<Napi::String>();
}

uint32_t ToCount(Napi::Value value) {
  return static_cast<uint32_t>(ToInteger(value, 0, INT32_MAX));
}

bool ToFlag(Napi::Value value) { return ToInteger(value, 0, 1) == 1; }

// Whether one of Node's own sockets on this thread uses `fd`, such as the IPC channel on descriptor
// 3. The standard streams do not count, since they are never closed.
bool IsNodes(Napi::Env env, int fd) {
  uv_loop_t* loop = nullptr;
  if (fd <= STDERR_FILENO || napi_get_uv_event_loop(env, &loop) != napi_ok) return false;
  struct Search {
    int fd;
    bool is_found;
  } search{fd, false};
  const auto visit = [](uv_handle_t* handle, void* argument) {
    Search& state = *static_cast<Search*>(argument);
    uv_os_fd_t held;
    if (uv_fileno(handle, &held) == 0 && held == state.fd) state.is_found = true;
  };
  uv_walk(loop, visit, &search);
  return search.is_found;
}

// The calls that manage a socket. None of them is on the data path.
Napi::Object ControlCalls(Napi::Env env, const std::shared_ptr<Loop>& loop) {
  Napi::Object target = Napi::Object::New(env);
  Define(target, "describe", loop, [](Loop&, Info info) {
    const int fd = ToInt32(info[0]);
    const int traits = DescribeSocket(fd);
    return Number(info, traits >= 0 && IsNodes(info.Env(), fd) ? traits | kIsServed : traits);
  });
  Define(target, "inherit", loop, [](Loop& self, Info info) {
    return Number(info, self.ToSocket(info[0]).Inherit(ToInt32(info[1])));
  });
  Define(target, "waiting", loop,
         [](Loop& self, Info info) { return Number(info, self.ToSocket(info[0]).Waiting()); });
  Define(target, "sendFile", loop, [](Loop& self, Info info) {
    constexpr int64_t kMaxSafeInteger = (int64_t{1} << 53) - 1;
    const Socket& socket = self.ToSocket(info[0]);
    const int file = ToInt32(info[1]);
    const int64_t position = ToInteger(info[2], 0, kMaxSafeInteger);
    return Number(info, socket.SendFile(file, position, ToInteger(info[3], 1, INT32_MAX)));
  });
  Define(target, "giveBack", loop, [](Loop& self, Info info) {
    Socket& socket = self.ToSocket(info[0]);
    if (socket.original) socket.original->Disown();
  });
  Define(target, "reset", loop,
         [](Loop& self, Info info) { return Number(info, self.ToSocket(info[0]).Reset()); });
  Define(target, "getRecord", loop, [](Loop& self, Info info) -> Napi::Value {
    uint32_t words[64] = {};
    const int size = self.ToSocket(info[0]).GetRecord(ToText(info[1]), words, sizeof words);
    if (size < 0) return Number(info, size);
    const size_t count = std::min<size_t>(size, sizeof words) / sizeof *words;
    Napi::Uint32Array record = Napi::Uint32Array::New(info.Env(), count);
    std::copy_n(words, count, record.Data());
    return record;
  });
  return target;
}

}  // namespace

void DefineSocketCalls(Napi::Object target, const std::shared_ptr<Loop>& loop) {
  // For the calls that take a descriptor first and return a number.
  const auto on_socket = [&](const char* name, auto body) {
    Define(target, name, loop, [body](Loop& self, Info info) {
      return Number(info, static_cast<double>(body(self, self.ToSocket(info[0]), info)));
    });
  };

  target.Set("control", ControlCalls(target.Env(), loop));
  Define(target, "open", loop, [](Loop& self, Info info) {
    return Number(info, self.poller.Open(static_cast<Family>(ToCount(info[0])), ToFlag(info[1])));
  });
  Define(target, "duplicate", loop, [](Loop& self, Info info) {
    const auto family = static_cast<Family>(ToCount(info[1]));
    return Number(info, self.poller.Duplicate(ToInt32(info[0]), family));
  });
  Define(target, "close", loop, [](Loop& self, Info info) {
    Socket& socket = self.ToSocket(info[0]);
    self.watcher->Close(socket);
  });
  on_socket("watch", [](Loop& self, Socket& socket, Info info) {
    return self.watcher->Watch(socket, ToCount(info[1]), ToCount(info[2]));
  });
  on_socket("accept", [](Loop& self, Socket& socket, Info) {
    return self.poller.Accept(socket, self.tables.addresses);
  });

  on_socket("bind",
            [](Loop& self, Socket& socket, Info) { return socket.Bind(self.tables.addresses[0]); });
  on_socket("connect", [](Loop& self, Socket& socket, Info) {
    return socket.Connect(self.tables.addresses[0]);
  });
  on_socket("listen",
            [](Loop&, Socket& socket, Info info) { return socket.Listen(ToInt32(info[1])); });
  on_socket("shutDownOutput", [](Loop&, Socket& socket, Info) { return socket.ShutDownOutput(); });
  on_socket("localAddress", [](Loop& self, Socket& socket, Info) {
    return socket.LocalAddress(self.tables.addresses);
  });
  on_socket("peerAddress", [](Loop& self, Socket& socket, Info) {
    return socket.PeerAddress(self.tables.addresses);
  });

  on_socket("setOption", [](Loop&, Socket& socket, Info info) {
    return socket.SetOption(ToText(info[1]), ToInt32(info[2]));
  });
  on_socket("getOption",
            [](Loop&, Socket& socket, Info info) { return socket.GetOption(ToText(info[1])); });
  on_socket("useGso", [](Loop&, Socket& socket, Info info) {
    socket.UseGso(ToFlag(info[1]));
    return 0;
  });
  on_socket("maxSegment", [](Loop&, Socket& socket, Info) { return socket.max_segment; });
  on_socket("setMembership", [](Loop& self, Socket& socket, Info info) {
    const Endpoint* addresses = self.tables.addresses;
    return socket.SetMembership(ToFlag(info[1]), addresses[0], addresses[1], ToInt32(info[2]),
                                ToCount(info[3]));
  });
  on_socket("setIPv4MulticastInterface", [](Loop&, Socket& socket, Info info) {
    return socket.SetIPv4MulticastInterface(ToInt32(info[1]), ToInt32(info[2]));
  });
  on_socket("balanceRandomly", [](Loop&, Socket& socket, Info info) {
    return socket.BalanceRandomly(ToCount(info[1]));
  });
  on_socket("refuseInput", [](Loop&, Socket& socket, Info) { return socket.RefuseInput(); });
  on_socket("dropCount", [](Loop&, Socket& socket, Info) { return socket.DropCount(); });
}

void ExportInterfaces(Napi::Object exports) {
  const auto define = [&](const char* name, auto body) {
    exports.Set(name, Napi::Function::New(exports.Env(), body, name));
  };
  define("interfaceIndex", [](Info info) {
    const std::string name = ToText(info[0]);
    return Number(info, name.find('\0') == std::string::npos ? if_nametoindex(name.c_str()) : 0);
  });
  define("interfaceName", [](Info info) {
    char name[IF_NAMESIZE];
    return Napi::String::New(info.Env(), if_indextoname(ToCount(info[0]), name) ? name : "");
  });
}

}  // namespace millrace
