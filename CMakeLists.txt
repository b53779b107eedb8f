# Builds the native code under AddressSanitizer and UndefinedBehaviorSanitizer: its tests, its
# fuzzers, and a copy of the addon for the JavaScript tests. binding.gyp builds the real addon.
cmake_minimum_required(VERSION 3.16)
project(millrace LANGUAGES CXX)

option(MILLRACE_FUZZ "Build the libFuzzer targets in place of the tests. Needs Clang." OFF)
set(NODE_PREFIX "" CACHE PATH "An installation of Node with its headers, for the addon")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
add_compile_options(-O1 -g1 -Wall -Wextra -Werror)
add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all)
add_link_options(-fsanitize=address,undefined)
if(MILLRACE_FUZZ)
  add_compile_options(-fsanitize=fuzzer-no-link)
endif()

file(GLOB core_sources CONFIGURE_DEPENDS native/memory/*.cc native/io/*.cc native/codec/*.cc
  native/tls/*.cc)
add_library(millrace_core STATIC ${core_sources})
target_include_directories(millrace_core PUBLIC native)

if(MILLRACE_FUZZ)
  file(GLOB fuzzer_sources CONFIGURE_DEPENDS test/fuzz/*_fuzzer.cc)
  foreach(source ${fuzzer_sources})
    get_filename_component(fuzzer ${source} NAME_WE)
    add_executable(${fuzzer} ${source})
    target_link_libraries(${fuzzer} millrace_core -fsanitize=fuzzer)
  endforeach()
  return()
endif()

enable_testing()
find_package(GTest REQUIRED)
find_package(OpenSSL 3 REQUIRED)
include(GoogleTest)
file(GLOB test_sources CONFIGURE_DEPENDS test/native/*_test.cc)
add_executable(millrace_tests ${test_sources})
target_link_libraries(millrace_tests millrace_core GTest::gtest_main OpenSSL::SSL ${CMAKE_DL_LIBS})
gtest_discover_tests(millrace_tests)

# It is put where lib/binary.ts looks when MILLRACE_PREBUILD names the build folder.
file(GLOB binding_sources CONFIGURE_DEPENDS native/binding/*.cc)
add_library(addon MODULE EXCLUDE_FROM_ALL ${binding_sources})
set_target_properties(addon PROPERTIES
  OUTPUT_NAME millrace PREFIX "" SUFFIX .node LIBRARY_OUTPUT_DIRECTORY build/Release)
target_include_directories(addon SYSTEM PRIVATE ${NODE_PREFIX}/include/node node_modules/node-addon-api)
target_compile_definitions(addon PRIVATE NAPI_VERSION=8 NODE_ADDON_API_CPP_EXCEPTIONS
  NODE_ADDON_API_CPP_EXCEPTIONS_ALL NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS)
target_link_libraries(addon millrace_core -Wl,-z,nodelete)
