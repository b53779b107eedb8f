#pragma once

#include <sys/stat.h>

#include <memory>

#include "io/endpoint.h"

namespace millrace {

// The file that binding a Unix socket has made, which goes when this object does. It is held by
// its directory, since the path may lead elsewhere by then: through a link that has been switched,
// a directory that has been renamed, or another working directory.
class SocketFile {
 public:
  // To be called just after the bind. Leaves `out` alone for an address that has no file. Returns
  // 0, or -errno after it has removed the file.
  static int Claim(const Endpoint& address, std::unique_ptr<SocketFile>* out);

  // Must run while the socket is open, which keeps the inode's number from being used again.
  ~SocketFile();
  SocketFile(const SocketFile&) = delete;
  SocketFile& operator=(const SocketFile&) = delete;

 private:
  static constexpr size_t kMaxPath = sizeof(UnixEndpoint::path);

  SocketFile() = default;
  int Find(const char* path);

  int directory_ = -1;
  char name_[kMaxPath + 1] = {};
  struct stat identity_ = {};
};

}  // namespace millrace
