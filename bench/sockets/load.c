// The load generator. It talks only to 127.0.0.1, checks every reply, and stops by itself.
// usage: load MODE udp|tcp|tls|sni PORT SERVER_PID SECONDS FLOWS DEPTH SIZE
//   spin   keeps DEPTH messages in flight on each flow, and polls, so that it never needs waking
//   wait   the same, but sleeps when idle, for when it has no core to itself
//   share  as wait, on a core that it shares only with a proxy's upstream
//   churn  has each flow connect, make one exchange and close, again and again. No TLS session
//          is resumed
//   flood  sends bursts of DEPTH datagrams that get no reply, and asks the server how many came
//   paced  for each line of input, sends DEPTH messages a second in all, whether or not replies
//          come, and prints their round trips in microseconds
// With sni, TLS connections ask in turn for host0.example to host999.example.
// The other modes print one JSON object. A message starts with its length, so it is also a frame.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <netinet/udp.h>
#include <openssl/ssl.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#define MAX_FLOWS 1024
#define MAX_DEPTH 64
#define MAX_BYTES 65000  // In flight on one flow.
#define MAX_SAMPLES 1000000

struct flow {
  int fd;
  SSL* tls;
  int partial;       // The bytes of a stream's next reply that have come.
  long next_answer;  // When paced: the number of the message that its next reply is to.
};

static struct flow flows[MAX_FLOWS];
static int is_udp, flow_count, depth, size, poller;
static char pattern[2 * MAX_BYTES];
static char landing[MAX_BYTES + MAX_DEPTH];

static void die(const char* what) {
  fprintf(stderr, "load: %s (%s)\n", what, strerror(errno));
  exit(1);
}

static double read_clock(clockid_t clock) {
  struct timespec time;
  if (clock_gettime(clock, &time) != 0) die("the server has gone");
  return (double)time.tv_sec + (double)time.tv_nsec * 1e-9;
}

static double now(void) { return read_clock(CLOCK_MONOTONIC); }

static struct sockaddr_in server_address;
static SSL_CTX* tls_context;
static int asks_for_names;

static void open_flow(struct flow* flow) {
  const int on = 1;
  flow->fd = socket(AF_INET, is_udp ? SOCK_DGRAM : SOCK_STREAM, 0);
  if (connect(flow->fd, (const struct sockaddr*)&server_address, sizeof server_address) != 0) {
    die("connect");
  }
  if (!is_udp) setsockopt(flow->fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
  if (tls_context) {
    SSL_set_fd(flow->tls = SSL_new(tls_context), flow->fd);
    if (asks_for_names) {
      static unsigned connections;
      char name[32];
      snprintf(name, sizeof name, "host%u.example", connections++ % 1000);
      SSL_set_tlsext_host_name(flow->tls, name);
    }
    if (SSL_connect(flow->tls) != 1) die("the handshake has failed");
    fcntl(flow->fd, F_SETFL, O_NONBLOCK);
  }
  struct epoll_event interest = {.events = EPOLLIN, .data.ptr = flow};
  epoll_ctl(poller, EPOLL_CTL_ADD, flow->fd, &interest);
}

static void open_flows(int port) {
  server_address = (struct sockaddr_in){
      .sin_family = AF_INET, .sin_port = htons(port), .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
  poller = epoll_create1(0);
  for (struct flow* flow = flows; flow < flows + flow_count; flow++) open_flow(flow);
}

static void close_flow(struct flow* flow) {
  if (flow->tls) SSL_shutdown(flow->tls);
  SSL_free(flow->tls);
  close(flow->fd);
}

// As send and recv do, on a stream of either kind.
static int send_stream(const struct flow* flow, int length) {
  return flow->tls ? SSL_write(flow->tls, pattern, length) : send(flow->fd, pattern, length, 0);
}

static int receive_stream(const struct flow* flow) {
  errno = 0;
  return flow->tls ? SSL_read(flow->tls, landing, MAX_BYTES)
                   : recv(flow->fd, landing, MAX_BYTES, MSG_DONTWAIT);
}

// Points each of `count` headers at its own `length` bytes from `start`.
static struct mmsghdr* headers_over(char* start, int length, int count) {
  static struct iovec vectors[MAX_DEPTH];
  static struct mmsghdr headers[MAX_DEPTH];
  for (int i = 0; i < count; i++) {
    vectors[i] = (struct iovec){start + i * length, length};
    headers[i].msg_hdr = (struct msghdr){.msg_iov = &vectors[i], .msg_iovlen = 1};
  }
  return headers;
}

static void request(const struct flow* flow, int count) {
  const int whole = is_udp
                        ? sendmmsg(flow->fd, headers_over(pattern, size, count), count, 0) == count
                        : send_stream(flow, count * size) == count * size;
  if (!whole) die("send");
}

// Returns how many replies have become complete.
static int collect(struct flow* flow, int at_most) {
  if (is_udp) {
    struct mmsghdr* headers = headers_over(landing, size + 1, at_most);
    const int count = recvmmsg(flow->fd, headers, at_most, MSG_DONTWAIT, NULL);
    if (count < 0 && errno != EAGAIN) die("recvmmsg");
    for (int i = 0; i < count; i++) {
      if ((int)headers[i].msg_len != size || memcmp(landing + i * (size + 1), pattern, size) != 0) {
        die("a reply is wrong");
      }
    }
    return count < 0 ? 0 : count;
  }
  const int length = receive_stream(flow);
  if (length < 0 && errno == EAGAIN) return 0;
  if (length <= 0) die("the connection has ended");
  if (memcmp(landing, pattern + flow->partial, length) != 0) die("a reply is wrong");
  const int total = flow->partial + length;
  flow->partial = total % size;
  return total / size;
}

static long closed_loop(double end, int patience_ms, int reconnects) {
  long replies = 0;
  for (int i = 0; i < flow_count; i++) request(&flows[i], depth);
  for (double time = now(), last_reply = time; time < end; time = now()) {
    struct epoll_event ready[256];
    const int count = epoll_wait(poller, ready, 256, patience_ms);
    for (int i = 0; i < count; i++) {
      struct flow* flow = ready[i].data.ptr;
      const int answered = collect(flow, depth);
      if (answered > 0 && reconnects) {
        close_flow(flow);
        open_flow(flow);
      }
      if (answered > 0) request(flow, answered);
      replies += answered;
      last_reply = time;
    }
    if (is_udp && time - last_reply > 0.2) {  // All that was in flight has been dropped.
      for (int i = 0; i < flow_count; i++) request(&flows[i], depth);
      last_reply = time;
    }
  }
  return replies;
}

// A sink answers a datagram of one byte with its count. A full buffer may drop the question.
static long ask_count(void) {
  const struct timeval patience = {0, 20000};
  char answer[32];
  setsockopt(flows[0].fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
  while (recv(flows[0].fd, answer, sizeof answer, MSG_DONTWAIT) > 0) continue;
  for (int tries = 0; tries < 100; tries++) {
    send(flows[0].fd, "?", 1, 0);
    const int length = recv(flows[0].fd, answer, sizeof answer - 1, 0);
    if (length <= 0) continue;
    answer[length] = '\0';
    return atol(answer);
  }
  die("the server does not say its count");
  return 0;
}

// One core can outrun a server only if the kernel cuts each burst up for it.
static long flood(double end) {
  const long before = ask_count();
  for (int i = 0; i < flow_count; i++) {
    if (setsockopt(flows[i].fd, SOL_UDP, UDP_SEGMENT, &size, sizeof size) != 0) die("UDP_SEGMENT");
  }
  for (int i = 0; now() < end; i = (i + 1) % flow_count)
    send(flows[i].fd, pattern, depth * size, 0);
  return ask_count() - before;
}

// A server's work to accept a flow is no part of what a message costs.
static void greet_all(void) {
  for (struct flow* flow = flows; flow < flows + flow_count; flow++) {
    request(flow, 1);
    for (const double end = now() + 2; collect(flow, 1) == 0;) {
      if (now() > end) die("replies are missing");
    }
  }
}

// Times run from when a message was due, so a stall counts against all that it held up.
static void paced(double seconds) {
  static float samples[MAX_SAMPLES];
  const long total = (long)(seconds * depth);
  long sent = 0, replies = 0;
  if (total < 1 || total > MAX_SAMPLES) die("the count of samples is out of range");
  for (int i = 0; i < flow_count; i++) flows[i].next_answer = i;
  for (const double start = now(); replies < total;) {
    if (now() > start + seconds + 2) die("replies are missing");
    if (sent < total && now() >= start + (double)sent / depth)
      request(&flows[sent++ % flow_count], 1);
    struct epoll_event ready;
    if (epoll_wait(poller, &ready, 1, 0) != 1) continue;
    struct flow* flow = ready.data.ptr;
    for (int left = collect(flow, 1); left > 0; left--, replies++) {
      const long number = flow->next_answer;
      if (number >= sent) die("a reply is one too many");
      flow->next_answer += flow_count;
      samples[number] = (float)((now() - start - (double)number / depth) * 1e6);
    }
  }
  for (long i = 0; i < total; i++) printf("%.2f%c", samples[i], i + 1 < total ? ' ' : '\n');
  fflush(stdout);
}

int main(int argc, char** argv) {
  if (argc != 9) die("wrong arguments");
  const char* mode = argv[1];
  const int is_paced = strcmp(mode, "paced") == 0;
  is_udp = strcmp(argv[2], "udp") == 0;
  flow_count = atoi(argv[6]);
  depth = atoi(argv[7]);
  size = atoi(argv[8]);
  const int in_flight = is_paced ? 1 : depth;
  if (flow_count < 1 || flow_count > MAX_FLOWS || in_flight < 1 || in_flight > MAX_DEPTH ||
      size < 8 || size > MAX_BYTES / in_flight) {
    die("the shape is out of range");
  }
  clockid_t server;
  if (clock_getcpuclockid(atoi(argv[4]), &server) != 0) die("no such server");

  const uint32_t prefix = htonl(size - 4);
  for (int i = 0; i < 2 * MAX_BYTES; i++) {
    pattern[i] = i % size < 4 ? ((const char*)&prefix)[i % size] : (char)(i % size * 7);
  }
  asks_for_names = strcmp(argv[2], "sni") == 0;
  if (asks_for_names || strcmp(argv[2], "tls") == 0) {
    tls_context = SSL_CTX_new(TLS_client_method());
    // The usual choice, whatever this system's settings are.
    SSL_CTX_set1_groups_list(tls_context, "X25519:P-256");
  }
  open_flows(atoi(argv[3]));
  if (strcmp(mode, "flood") != 0) greet_all();
  if (is_paced) {
    for (char line[8]; fgets(line, sizeof line, stdin);) paced(atof(argv[5]));
    return 0;
  }

  const double start = now(), end = start + atof(argv[5]), cpu = read_clock(server);
  const int sleeps = strcmp(mode, "wait") == 0 || strcmp(mode, "share") == 0;
  const long count = strcmp(mode, "flood") == 0
                         ? flood(end)
                         : closed_loop(end, sleeps ? 50 : 0, strcmp(mode, "churn") == 0);
  printf("{\"count\": %ld, \"seconds\": %f, \"cpuSeconds\": %f}\n", count, now() - start,
         read_clock(server) - cpu);
  return 0;
}
