#include "tls/openssl.h"

namespace millrace::tls {

OpenSsl openssl;

bool FindOpenSsl(const Lookup& lookup, OpenSsl* functions) {
#define MILLRACE_FIND(name, ...)                                                \
  functions->name = reinterpret_cast<decltype(functions->name)>(lookup(#name)); \
  if (!functions->name) return false;
  MILLRACE_OPENSSL_FUNCTIONS(MILLRACE_FIND)
#undef MILLRACE_FIND
  return functions->OPENSSL_version_major() == kOPENSSL_VERSION_MAJOR;
}

bool LoadOpenSsl(const Lookup& lookup) {
  static const bool is_loaded = FindOpenSsl(lookup, &openssl);
  return is_loaded;
}

}  // namespace millrace::tls
