// The headers of a newer GCC and glibc make ordinary C++ refer to symbols that glibc 2.28 and
// GLIBCXX 3.4.25 lack. A prebuild carries its own. scripts/symbols.mjs names any that are missing.
#include <memory>
#include <new>

// glibc 2.32. While it is set, std::shared_ptr counts without atomics; zero is always right.
extern "C" {
char __libc_single_threaded = 0;
}

namespace std {

#if _GLIBCXX_RELEASE >= 11
// GLIBCXX 3.4.29.
void __throw_bad_array_new_length() { throw bad_array_new_length(); }
#endif

#if _GLIBCXX_RELEASE >= 9
// GLIBCXX 3.4.26. It recognises the tag of code that was built with RTTI, and none here is.
bool _Sp_make_shared_tag::_S_eq(const type_info&) noexcept { return false; }
#endif

}  // namespace std
