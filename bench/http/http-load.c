// The load for HTTP servers. It talks only to 127.0.0.1, checks every response and stops by itself.
// usage: http-load PORT SERVER_PID SECONDS FLOWS WINDOW SIZE
// Each flow keeps WINDOW requests in flight. With a SIZE of 0 they get /hello. Otherwise they post
// that many bytes of JSON to /echo, which must come back.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <time.h>

#define MAX_FLOWS 256
#define CAPACITY (64 * 1024)
#define FIELDS                                                                         \
  "Host: localhost:8080\r\nUser-Agent: http-load\r\nAccept: application/json, */*\r\n" \
  "Accept-Encoding: identity\r\nConnection: keep-alive\r\n"

struct flow {
  int fd, filled;
  char input[CAPACITY + 1];
};

static struct flow flows[MAX_FLOWS];
static char requests[CAPACITY], body[CAPACITY / 4] = "Hello, World!";
static int request_size, body_size;

static void die(const char* what) {
  fprintf(stderr, "http-load: %s\n", what);
  exit(1);
}

static double read_clock(clockid_t clock) {
  struct timespec time;
  if (clock_gettime(clock, &time) != 0) die("the server has gone");
  return (double)time.tv_sec + (double)time.tv_nsec * 1e-9;
}

static void make_requests(int window, int size) {
  if (size == 0) {
    request_size = sprintf(requests, "GET /hello HTTP/1.1\r\n" FIELDS "\r\n");
  } else {
    sprintf(body, "{\"text\":\"%0*d\"}", size - 11, 0);
    request_size = sprintf(requests,
                           "POST /echo HTTP/1.1\r\n" FIELDS
                           "Content-Type: application/json\r\nContent-Length: %d\r\n\r\n%s",
                           size, body);
  }
  body_size = (int)strlen(body);
  if (window * request_size > CAPACITY) die("the window is too large");
  for (int i = 1; i < window; i++) memcpy(requests + i * request_size, requests, request_size);
}

static void ask(const struct flow* flow, int count) {
  const long size = (long)count * request_size;
  if (count > 0 && send(flow->fd, requests, size, MSG_NOSIGNAL) != size) die("cannot send");
}

// Returns the length of the response at `text`, or 0 if it is incomplete.
static int check_response(char* text, int length) {
  char* end = memmem(text, length, "\r\n\r\n", 4);
  if (end == NULL || end + 4 + body_size > text + length) return 0;
  *end = 0;
  const char* stated = strcasestr(text, "\r\ncontent-length:");
  if (strncmp(text, "HTTP/1.1 200 ", 13) != 0) die("a status is wrong");
  if (stated == NULL || atoi(stated + 17) != body_size) die("a length is wrong");
  if (memcmp(end + 4, body, body_size) != 0) die("a body is wrong");
  return (int)(end + 4 - text) + body_size;
}

// Returns how many responses have been completed.
static int receive(struct flow* flow) {
  const long got = recv(flow->fd, flow->input + flow->filled, CAPACITY - flow->filled, 0);
  if (got <= 0) die("the server has closed a connection");
  flow->filled += (int)got;
  int count = 0, at = 0;
  for (int size; (size = check_response(flow->input + at, flow->filled - at)) > 0; at += size) {
    count++;
  }
  memmove(flow->input, flow->input + at, flow->filled -= at);
  return count;
}

int main(int argc, char** argv) {
  if (argc != 7) return 2;
  const int count = atoi(argv[4]), window = atoi(argv[5]), size = atoi(argv[6]);
  clockid_t server;
  if (count < 1 || count > MAX_FLOWS || window < 1) return 2;
  if ((size != 0 && size < 12) || size >= (int)sizeof body) return 2;
  if (clock_getcpuclockid(atoi(argv[2]), &server) != 0) return 2;
  make_requests(window, size);

  const struct sockaddr_in address = {.sin_family = AF_INET,
                                      .sin_port = htons(atoi(argv[1])),
                                      .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
  const int poller = epoll_create1(0), on = 1;
  for (struct flow* flow = flows; flow < flows + count; flow++) {
    flow->fd = socket(AF_INET, SOCK_STREAM, 0);
    if (connect(flow->fd, (const struct sockaddr*)&address, sizeof address) != 0) die("connect");
    setsockopt(flow->fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    struct epoll_event interest = {.events = EPOLLIN, .data.ptr = flow};
    epoll_ctl(poller, EPOLL_CTL_ADD, flow->fd, &interest);
  }

  const double start = read_clock(CLOCK_MONOTONIC), cpu = read_clock(server);
  const double end = start + atof(argv[3]);
  long answered = 0, owed = (long)count * window;
  for (int i = 0; i < count; i++) ask(&flows[i], window);
  // It polls, so that the server never pays for waking it. Every request must get its response.
  while (owed > 0) {
    struct epoll_event ready[MAX_FLOWS];
    const double time = read_clock(CLOCK_MONOTONIC);
    if (time > end + 20) die("responses are missing");
    for (int i = 0, n = epoll_wait(poller, ready, MAX_FLOWS, 0); i < n; i++) {
      const int completed = receive(ready[i].data.ptr);
      answered += completed;
      if (time < end) ask(ready[i].data.ptr, completed);
      if (time >= end) owed -= completed;
    }
  }
  printf("{\"count\": %ld, \"seconds\": %f, \"cpuSeconds\": %f}\n", answered,
         read_clock(CLOCK_MONOTONIC) - start, read_clock(server) - cpu);
  return 0;
}
