#pragma once

#include <napi.h>

// Each adds its functions to the addon's exports. lib/addon.ts documents them.
namespace millrace {

void ExportArena(Napi::Object exports);
void ExportCodec(Napi::Object exports);
void ExportInterfaces(Napi::Object exports);
void ExportLoop(Napi::Object exports);
void ExportSharedMemory(Napi::Object exports);
void ExportTls(Napi::Object exports);

}  // namespace millrace
