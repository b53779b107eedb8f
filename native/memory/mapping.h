#pragma once

#include <cstddef>
#include <cstdint>
#include <memory>

namespace millrace {

// Anonymous memory from the kernel. Native code and the ArrayBuffer over it share ownership, and it
// is unmapped only when both are done, so neither is left with a dangling pointer.
class Mapping {
 public:
  // Returns null if the kernel refuses. `alignment` is a power of two.
  static std::shared_ptr<Mapping> Create(size_t length, size_t alignment = 1);

  ~Mapping();
  Mapping(const Mapping&) = delete;
  Mapping& operator=(const Mapping&) = delete;

  uint8_t* data() const { return data_; }
  size_t length() const { return length_; }

  // Gives back the system pages that hold nothing outside the range. They stay addressable and
  // read as zero.
  void Discard(size_t offset, size_t length);

 private:
  Mapping() = default;

  void* base_ = nullptr;
  size_t mapped_ = 0;
  uint8_t* data_ = nullptr;
  size_t length_ = 0;
};

constexpr size_t RoundUp(size_t value, size_t unit) { return (value + unit - 1) / unit * unit; }

}  // namespace millrace
