// The load for servers that send much for a byte. It talks only to 127.0.0.1, and stops by itself.
// usage: fetch PORT SERVER_PID SECONDS FLOWS SIZE
// The first flow sends a byte, every flow then reads SIZE bytes, and so on. Byte i is i % 251.
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#define MAX_FLOWS 1000
#define PERIOD 251
#define CHUNK (256 * 1024)

static int flows[MAX_FLOWS];
static char expected[CHUNK + PERIOD], landing[CHUNK];

static void die(const char* what) {
  perror(what);
  exit(1);
}

static double read_clock(clockid_t clock) {
  struct timespec time;
  if (clock_gettime(clock, &time) != 0) die("fetch: the server has gone");
  return (double)time.tv_sec + (double)time.tv_nsec * 1e-9;
}

// It polls, so that the server never pays for waking it.
static void read_all(int fd, long size) {
  const double end = read_clock(CLOCK_MONOTONIC) + 20;
  for (long at = 0; at < size;) {
    const long length = recv(fd, landing, size - at < CHUNK ? size - at : CHUNK, MSG_DONTWAIT);
    if (length == 0 || read_clock(CLOCK_MONOTONIC) > end) die("fetch: bytes are missing");
    if (length < 0) continue;
    if (memcmp(landing, expected + at % PERIOD, length) != 0) die("fetch: the bytes are wrong");
    at += length;
  }
}

int main(int argc, char** argv) {
  const int count = argc == 6 ? atoi(argv[4]) : 0;
  clockid_t server;
  if (count < 1 || count > MAX_FLOWS || clock_getcpuclockid(atoi(argv[2]), &server) != 0) return 2;
  for (size_t i = 0; i < sizeof expected; i++) expected[i] = (char)(i % PERIOD);
  const struct sockaddr_in address = {.sin_family = AF_INET,
                                      .sin_port = htons(atoi(argv[1])),
                                      .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
  for (int i = 0; i < count; i++) {
    flows[i] = socket(AF_INET, SOCK_STREAM, 0);
    if (connect(flows[i], (const struct sockaddr*)&address, sizeof address) != 0) die("connect");
  }
  // The server greets each connection with one byte, once it is a member.
  for (int i = 0; i < count; i++) read_all(flows[i], 1);

  const double start = read_clock(CLOCK_MONOTONIC), cpu = read_clock(server);
  long messages = 0;
  for (; read_clock(CLOCK_MONOTONIC) < start + atof(argv[3]); messages += count) {
    if (send(flows[0], "?", 1, 0) != 1) die("send");
    // From the last, so that the polling is not on a socket that is about to be written.
    for (int i = count - 1; i >= 0; i--) read_all(flows[i], atol(argv[5]));
  }
  printf("{\"count\": %ld, \"seconds\": %f, \"cpuSeconds\": %f}\n", messages,
         read_clock(CLOCK_MONOTONIC) - start, read_clock(server) - cpu);
  return 0;
}
