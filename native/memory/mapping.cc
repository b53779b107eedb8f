#include "memory/mapping.h"

#include <sys/mman.h>
#include <unistd.h>

namespace millrace {
namespace {

size_t SystemPageSize() {
  static const size_t size = static_cast<size_t>(sysconf(_SC_PAGESIZE));
  return size;
}

}  // namespace

std::shared_ptr<Mapping> Mapping::Create(size_t length, size_t alignment) {
  std::shared_ptr<Mapping> mapping(new Mapping);
  const size_t page = SystemPageSize();
  const size_t mapped = RoundUp(length, page) + (alignment > page ? alignment : 0);
  void* base = mmap(nullptr, mapped, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (base == MAP_FAILED) return nullptr;
  // Without this, every child_process.spawn would copy the page tables of the whole pool.
  madvise(base, mapped, MADV_DONTFORK);

  const auto address = reinterpret_cast<uintptr_t>(base);
  mapping->base_ = base;
  mapping->mapped_ = mapped;
  mapping->data_ = static_cast<uint8_t*>(base) + (RoundUp(address, alignment) - address);
  mapping->length_ = length;
  return mapping;
}

Mapping::~Mapping() {
  if (base_ != nullptr) munmap(base_, mapped_);
}

void Mapping::Discard(size_t offset, size_t length) {
  const size_t page = SystemPageSize();
  const size_t start = RoundUp(offset, page);
  // The rest of the last system page is mapped too, and holds nothing.
  const size_t end =
      offset + length == length_ ? RoundUp(length_, page) : (offset + length) / page * page;
  if (start < end) madvise(data_ + start, end - start, MADV_DONTNEED);
}

}  // namespace millrace
