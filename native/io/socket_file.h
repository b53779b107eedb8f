#pragma once

#include <sys/stat.h>

#include <memory>

#include "io/endpoint.h"

namespace millrace {

// The file created by binding a Unix socket. The destructor removes it. It is located through a
// descriptor of its directory, because a changed symlink, a rename or a new working directory could
// make the path refer to another file.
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
