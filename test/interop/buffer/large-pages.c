// Preloaded, it tells the addon alone that the system's pages are 64 KiB, as on some arm64 kernels.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <string.h>
#include <unistd.h>

long sysconf(int name) {
  Dl_info caller;
  if (name == _SC_PAGESIZE && dladdr(__builtin_return_address(0), &caller) &&
      strstr(caller.dli_fname, "millrace.node")) {
    return 65536;
  }
  long (*real)(int) = dlsym(RTLD_NEXT, "sysconf");
  return real(name);
}
