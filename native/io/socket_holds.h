#pragma once

#include <fcntl.h>
#include <sys/socket.h>
#include <unistd.h>

#include <atomic>
#include <cstdint>
#include <utility>

// Records the descriptors that the library uses, on all threads, so that none is adopted twice.
namespace millrace {

// Higher descriptors are not recorded, and cannot be adopted. Untouched pages of the table use no
// memory.
constexpr int kRecordedDescriptors = 1 << 20;
constexpr uint8_t kAdoptedBit = 0x80;
// The other bits are a count, because one thread may reuse a number before another has recorded its
// close.
inline std::atomic<uint8_t> descriptor_holds[kRecordedDescriptors];

inline bool IsRecorded(int fd) { return fd >= 0 && fd < kRecordedDescriptors; }

// Returns the socket's unique cookie, or 0 for a descriptor that is not a socket.
inline uint64_t CookieOf(int fd) {
  constexpr int kCookie = 57;  // SO_COOKIE, since Linux 4.12.
  uint64_t cookie = 0;
  socklen_t length = sizeof cookie;
  getsockopt(fd, SOL_SOCKET, kCookie, &cookie, &length);
  return cookie;
}

// Records a descriptor that the library has made, for as long as this object lives.
class DescriptorRecord {
 public:
  explicit DescriptorRecord(int fd) : fd_(IsRecorded(fd) ? fd : -1) {
    if (fd_ >= 0) descriptor_holds[fd_].fetch_add(1, std::memory_order_relaxed);
  }
  ~DescriptorRecord() {
    if (fd_ >= 0) descriptor_holds[fd_].fetch_sub(1, std::memory_order_relaxed);
  }
  DescriptorRecord(DescriptorRecord&& other) noexcept : fd_(std::exchange(other.fd_, -1)) {}
  DescriptorRecord& operator=(DescriptorRecord&& other) noexcept {
    std::swap(fd_, other.fd_);
    return *this;
  }

 private:
  int fd_;
};

// A descriptor that the program has handed over. The library works on a duplicate, and keeps this
// one open meanwhile so that its number goes on meaning the same socket.
class AdoptedDescriptor {
 public:
  // The caller has set `kAdoptedBit`.
  explicit AdoptedDescriptor(int fd) : fd_(fd), cookie_(CookieOf(fd)) {}
  ~AdoptedDescriptor() {
    const uint8_t holds = descriptor_holds[fd_].fetch_and(static_cast<uint8_t>(~kAdoptedBit));
    // If the program has closed the descriptor by mistake, the number may be another file's by now,
    // or that of one of the library's own duplicates of this very socket.
    const bool is_same = holds == kAdoptedBit && CookieOf(fd_) == cookie_;
    // The standard streams stay open, as in Node.
    if (is_owned_ && is_same && fd_ > STDERR_FILENO) close(fd_);
  }
  AdoptedDescriptor(const AdoptedDescriptor&) = delete;
  AdoptedDescriptor& operator=(const AdoptedDescriptor&) = delete;

  void Disown() { is_owned_ = false; }

 private:
  const int fd_;
  const uint64_t cookie_;
  bool is_owned_ = true;
};

}  // namespace millrace
