#pragma once

#include <fcntl.h>
#include <spawn.h>
#include <unistd.h>

#include <cerrno>
#include <cstdio>
#include <cstdlib>
#include <string>

#include "../native/codec_checks.h"

namespace millrace {

// Asks lz4-napi or snappy what a block holds. They need Node, so judge.js runs them in a child
// process, which ends when this one does.
class Judge {
 public:
  explicit Judge(std::string format) {
    int requests[2], answers[2];
    Require(pipe2(requests, O_CLOEXEC) == 0 && pipe2(answers, O_CLOEXEC) == 0);
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, requests[0], STDIN_FILENO);
    posix_spawn_file_actions_adddup2(&actions, answers[1], STDOUT_FILENO);
    std::string node = "node", script = __FILE__;
    script.replace(script.size() - 1, 1, "js");
    char* const args[] = {node.data(), script.data(), format.data(), nullptr};
    pid_t child;
    Require(posix_spawnp(&child, args[0], &actions, nullptr, args, environ) == 0);
    posix_spawn_file_actions_destroy(&actions);
    close(requests[0]);
    close(answers[1]);
    requests_ = requests[1];
    answers_ = answers[0];
  }

  // A request is two lengths and the bytes of both. An answer is a length, or -1, and the bytes.
  std::optional<Bytes> Decode(const Bytes& block, const Bytes& history = {}) {
    const uint32_t lengths[] = {static_cast<uint32_t>(block.size()),
                                static_cast<uint32_t>(history.size())};
    MoveAll(write, requests_, reinterpret_cast<const uint8_t*>(lengths), sizeof lengths);
    MoveAll(write, requests_, block.data(), block.size());
    MoveAll(write, requests_, history.data(), history.size());
    int32_t length = 0;
    MoveAll(read, answers_, reinterpret_cast<uint8_t*>(&length), sizeof length);
    if (length < 0) return std::nullopt;
    Bytes plain(length);
    MoveAll(read, answers_, plain.data(), plain.size());
    return plain;
  }

 private:
  static void Require(bool has_worked) {
    if (has_worked) return;
    fputs("judge.js could not be started, or has stopped answering\n", stderr);
    abort();
  }

  // libFuzzer's alarm interrupts system calls.
  template <typename Call, typename Byte>
  static void MoveAll(Call call, int fd, Byte* bytes, size_t size) {
    for (size_t done = 0; done < size;) {
      const ssize_t count = call(fd, bytes + done, size - done);
      Require(count > 0 || (count < 0 && errno == EINTR));
      if (count > 0) done += count;
    }
  }

  int requests_;
  int answers_;
};

}  // namespace millrace
