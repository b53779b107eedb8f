#!/bin/sh
# Runs the tests that reach native code on an addon built with AddressSanitizer and UBSan.
# usage: npm run test:sanitized -- [PATTERN...]
set -eu
cd "$(dirname "$0")/.."

cmake -S . -B out/cmake --log-level=WARNING -DNODE_PREFIX="$(node -p 'path.join(process.execPath, "../..")')"
cmake --build out/cmake --target addon -j "$(nproc)"

export MILLRACE_PREBUILD="$PWD/out/cmake"
# Node is not built with the sanitizer, so its runtime has to be loaded first. It finds
# __cxa_throw only if the C++ library is there by then.
LD_PRELOAD="$(g++ -print-file-name=libasan.so) $(g++ -print-file-name=libstdc++.so)"
export LD_PRELOAD
# Reports go to files, since a test may expect its child to fail and never show what it printed.
reports="$MILLRACE_PREBUILD/reports"
rm -rf "$reports"
mkdir "$reports"
trap '[ -z "$(ls "$reports")" ] || { cat "$reports"/* >&2; exit 1; }' EXIT
# Node frees little at exit. A small quarantine and short traces keep its own allocations quick.
export ASAN_OPTIONS=detect_leaks=0:quarantine_size_mb=8:malloc_context_size=8
# GCC's UBSan ignores log_path beside AddressSanitizer, so it aborts, and the latter logs that.
ASAN_OPTIONS="$ASAN_OPTIONS:handle_abort=1:log_path='$reports/asan'"
export UBSAN_OPTIONS="print_stacktrace=1:abort_on_error=1:log_path='$reports/asan'"
# AddressSanitizer checks the memory that recv and send are given, and cannot see into a ring.
export MILLRACE_IO_URING=0

node -e "
  require('millrace');
  assert(fs.readFileSync('/proc/self/maps', 'utf8').includes(process.env.MILLRACE_PREBUILD),
    'The sanitized addon was not the one loaded')"

[ $# -gt 0 ] || set -- test/transport test/codec/compression test/topic/threads test/websocket/frames.test \
  test/http/server test/handler/relay \
  'test/buffer/(every-kind|model|native|pooled|recycling|short|slicing)' 'test/server/(close|port|replacement|sessions/)' \
  'test/handler/tls/(closing|context|engines|handshake|parity|sni|traffic)'
node_modules/.bin/jest --selectProjects unit -- "$@"
