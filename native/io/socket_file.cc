#include "io/socket_file.h"

#include <fcntl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <cstring>
#include <new>

#include "io/system.h"

namespace millrace {
namespace {

int Identify(int directory, const char* name, struct stat* out) {
  // glibc has had a symbol for fstatat only since 2.33, which a prebuild cannot ask for.
#ifdef SYS_newfstatat
  return SystemCall(
      [&] { return syscall(SYS_newfstatat, directory, name, out, AT_SYMLINK_NOFOLLOW); });
#else
  return SystemCall([&] { return fstatat(directory, name, out, AT_SYMLINK_NOFOLLOW); });
#endif
}

}  // namespace

int SocketFile::Claim(const Endpoint& address, std::unique_ptr<SocketFile>* out) {
  if (FamilyOf(address.local.tag) != kUnix) return 0;
  char path[kMaxPath + 1] = {};
  std::memcpy(path, address.local.path, std::min<size_t>(address.local.tag & 0xffff, kMaxPath));
  if (path[0] == '\0') return 0;

  std::unique_ptr<SocketFile> file(new (std::nothrow) SocketFile());
  const int result = file ? file->Find(path) : -ENOMEM;
  if (result == 0) *out = std::move(file);
  // Another process has already removed the file, which is allowed.
  if (result == 0 || result == -ENOENT) return 0;
  unlink(path);
  return result;
}

int SocketFile::Find(const char* path) {
  const char* slash = std::strrchr(path, '/');
  const char* name = slash ? slash + 1 : path;
  char parent[kMaxPath + 1] = {'.'};
  std::memcpy(parent, path, name - path);
  std::strcpy(name_, name);
  directory_ = SystemCall([&] { return open(parent, O_PATH | O_DIRECTORY | O_CLOEXEC); });
  return directory_ < 0 ? directory_ : Identify(directory_, name_, &identity_);
}

SocketFile::~SocketFile() {
  if (directory_ < 0) return;
  // Another server may have replaced the file. A failure is ignored, because the process may have
  // dropped the privileges to remove it.
  struct stat now;
  if (Identify(directory_, name_, &now) == 0 && now.st_dev == identity_.st_dev &&
      now.st_ino == identity_.st_ino) {
    unlinkat(directory_, name_, 0);
  }
  close(directory_);
}

}  // namespace millrace
