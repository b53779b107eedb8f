# Builds the native code that needs no Node-API, with its tests. binding.gyp builds the addon.
cmake_minimum_required(VERSION 3.16)
project(millrace LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
add_compile_options(-O1 -g -Wall -Wextra -Werror)

option(MILLRACE_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" ON)
if(MILLRACE_SANITIZE)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
endif()

file(GLOB core_sources CONFIGURE_DEPENDS native/memory/*.cc native/io/*.cc native/codec/*.cc)
add_library(millrace_core STATIC ${core_sources})
target_include_directories(millrace_core PUBLIC native)

enable_testing()
find_package(GTest REQUIRED)
include(GoogleTest)
file(GLOB test_sources CONFIGURE_DEPENDS test/native/*_test.cc)
add_executable(millrace_tests ${test_sources})
target_link_libraries(millrace_tests millrace_core GTest::gtest_main)
gtest_discover_tests(millrace_tests)
