#include <napi.h>

#include "binding/bindings.h"

namespace {

// Runs once for each thread that loads the addon. All state that changes is in the objects that the
// exported functions create, so threads, and copies of the library, share none. The exceptions are
// io/socket_holds.h, since descriptors belong to the process, and the memory that topics share.
Napi::Object Initialize(Napi::Env, Napi::Object exports) {
  millrace::ExportArena(exports);
  millrace::ExportCodec(exports);
  millrace::ExportInterfaces(exports);
  millrace::ExportLoop(exports);
  millrace::ExportSharedMemory(exports);
  millrace::ExportTls(exports);
  return exports;
}

}  // namespace

NODE_API_MODULE(millrace, Initialize)
