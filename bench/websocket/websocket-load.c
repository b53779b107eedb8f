// A closed loop of WebSocket text messages on loopback. It checks every byte that comes back.
// usage: websocket-load echo|chat PORT SERVER_PID SECONDS FLOWS WINDOW SIZE
//   echo  each flow keeps WINDOW messages in flight
//   chat  the first flow sends WINDOW messages, and the next ones when every flow has had them
// Prints the count of messages received, and the seconds of real time and of the server's CPU.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <time.h>
#include <unistd.h>

typedef struct {
  unsigned char* bytes;
  size_t size;  // Of one frame. `bytes` has a window of them.
} Frames;

typedef struct {
  int fd;
  size_t received;  // The bytes of a frame that has arrived in part.
} Flow;

static void require(int holds, const char* what) {
  if (holds) return;
  fprintf(stderr, "websocket-load: %s\n", what);
  exit(1);
}

static double read_clock(clockid_t clock) {
  struct timespec time;
  require(clock_gettime(clock, &time) == 0, "the server has ended");
  return time.tv_sec + time.tv_nsec * 1e-9;
}

static Frames make_frames(int count, int length, int is_masked) {
  static const unsigned char key[4] = {0x3a, 0xc5, 0x71, 0x9e};
  const int header = (length < 126 ? 2 : 4) + (is_masked ? 4 : 0);
  const Frames frames = {malloc((size_t)count * (header + length)), header + length};
  unsigned char* frame = frames.bytes;
  frame[0] = 0x81;
  frame[1] = (is_masked ? 0x80 : 0) | (length < 126 ? length : 126);
  if (length >= 126) frame[2] = length >> 8, frame[3] = length & 0xff;
  if (is_masked) memcpy(frame + header - 4, key, 4);
  for (int i = 0; i < length; i++)
    frame[header + i] = ('a' + i % 26) ^ (is_masked ? key[i % 4] : 0);
  for (int i = 1; i < count; i++) memcpy(frame + i * frames.size, frame, frames.size);
  return frames;
}

static void send_all(int fd, const void* bytes, size_t size) {
  require(send(fd, bytes, size, MSG_NOSIGNAL) == (ssize_t)size, "a send has failed");
}

static int open_flow(int port, const char* path) {
  const struct sockaddr_in address = {AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {0}};
  const int fd = socket(AF_INET, SOCK_STREAM, 0), on = 1;
  require(connect(fd, (const struct sockaddr*)&address, sizeof address) == 0, "cannot connect");
  setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
  char head[1024];
  send_all(fd, head,
           sprintf(head,
                   "GET /%s HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\n"
                   "Upgrade: websocket\r\nSec-WebSocket-Version: 13\r\n"
                   "Sec-WebSocket-Key: bWlsbHJhY2UgbG9hZCAwMQ==\r\n\r\n",
                   path));
  for (size_t size = 0; memmem(head, size, "\r\n\r\n", 4) == NULL;) {
    const ssize_t count = read(fd, head + size, sizeof head - size);
    require(count > 0, "the handshake was not answered");
    size += count;
  }
  require(memcmp(head, "HTTP/1.1 101", 12) == 0, "the handshake was refused");
  return fd;
}

// Returns how many frames the read has completed.
static int receive(Flow* flow, Frames expected, int window, unsigned char* inbox) {
  const ssize_t count = read(flow->fd, inbox, window * expected.size - flow->received);
  require(count > 0, "a connection has closed");
  require(memcmp(inbox, expected.bytes + flow->received, count) == 0, "a message is wrong");
  const size_t total = flow->received + count;
  flow->received = total % expected.size;
  return total / expected.size;
}

int main(int argc, char** argv) {
  require(argc == 8, "usage: echo|chat PORT SERVER_PID SECONDS FLOWS WINDOW SIZE");
  const int is_chat = strcmp(argv[1], "chat") == 0;
  const int flow_count = atoi(argv[5]), window = atoi(argv[6]), length = atoi(argv[7]);
  require(flow_count > 0 && window > 0 && length > 0 && length < 65536, "the shape is invalid");
  const Frames sent = make_frames(window, length, 1), expected = make_frames(window, length, 0);
  unsigned char* inbox = malloc(window * expected.size);
  Flow* flows = calloc(flow_count, sizeof *flows);
  clockid_t server_clock;
  require(clock_getcpuclockid(atoi(argv[3]), &server_clock) == 0, "there is no such server");

  const int poller = epoll_create1(0);
  for (int i = 0; i < flow_count; i++) {
    flows[i].fd = open_flow(atoi(argv[2]), argv[1]);
    struct epoll_event event = {EPOLLIN, {.ptr = &flows[i]}};
    epoll_ctl(poller, EPOLL_CTL_ADD, flows[i].fd, &event);
  }
  // A server may subscribe a connection just after it has answered the handshake.
  usleep(20000);

  const double start = read_clock(CLOCK_MONOTONIC), cpu_start = read_clock(server_clock);
  const double end = start + atof(argv[4]);
  const long round = (long)flow_count * window;
  long count = 0, owed = round;
  for (int i = 0; i < (is_chat ? 1 : flow_count); i++) {
    send_all(flows[i].fd, sent.bytes, window * sent.size);
  }
  while (owed > 0) {
    struct epoll_event events[256];
    const int ready = epoll_wait(poller, events, 256, 5000);
    require(ready > 0, "the server has stopped answering");
    const int goes_on = read_clock(CLOCK_MONOTONIC) < end;
    for (int i = 0; i < ready; i++) {
      Flow* flow = events[i].data.ptr;
      const int whole = receive(flow, expected, window, inbox);
      count += whole;
      owed -= whole;
      if (!goes_on || whole == 0 || (is_chat && owed > 0)) continue;
      send_all(is_chat ? flows[0].fd : flow->fd, sent.bytes,
               (is_chat ? window : whole) * sent.size);
      owed += is_chat ? round : whole;
    }
  }
  printf("{\"count\":%ld,\"seconds\":%f,\"cpuSeconds\":%f}\n", count,
         read_clock(CLOCK_MONOTONIC) - start, read_clock(server_clock) - cpu_start);
}
