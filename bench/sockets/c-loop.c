// What the kernel allows: servers with nothing between one system call and the next.
// usage: c-loop udp-{echo,gso,sink}|tcp-{echo,nested,broadcast}|tls-echo [CERT_FILE KEY_FILE]
// It prints the port that it has bound.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <netinet/udp.h>
#include <openssl/ssl.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <unistd.h>

#define BATCH 64

static char bytes[BATCH][2048];
static struct sockaddr_in senders[BATCH];
static struct iovec vectors[BATCH];
static struct mmsghdr batch[BATCH];

// Blocks for the first datagram. Afterwards `batch` describes the datagrams, ready to send back.
static int receive(int fd, int used_last_time) {
  for (int i = 0; i < used_last_time; i++) {
    vectors[i] = (struct iovec){bytes[i], sizeof bytes[i]};
    batch[i].msg_hdr = (struct msghdr){.msg_name = &senders[i],
                                       .msg_namelen = sizeof senders[i],
                                       .msg_iov = &vectors[i],
                                       .msg_iovlen = 1};
  }
  const int count = recvmmsg(fd, batch, BATCH, MSG_WAITFORONE, NULL);
  for (int i = 0; i < count; i++) vectors[i].iov_len = batch[i].msg_len;
  return count;
}

// Joins neighbours of one size and sender into GSO sends. Returns how many sends are left.
static int fold(int count) {
  static union {
    struct cmsghdr header;
    char room[CMSG_SPACE(sizeof(uint16_t))];
  } controls[BATCH];
  int last = 0;
  for (int i = 1; i < count; i++) {
    struct msghdr* run = &batch[last].msg_hdr;
    const uint16_t segment = run->msg_iov->iov_len;
    if (memcmp(run->msg_name, &senders[i], sizeof senders[i]) != 0 ||
        vectors[i].iov_len != segment || (run->msg_iovlen + 1) * segment > 65507) {
      batch[++last] = batch[i];
    } else if (run->msg_iovlen++ == 1) {
      controls[last].header.cmsg_len = CMSG_LEN(sizeof segment);
      controls[last].header.cmsg_level = SOL_UDP;
      controls[last].header.cmsg_type = UDP_SEGMENT;
      memcpy(CMSG_DATA(&controls[last].header), &segment, sizeof segment);
      run->msg_control = &controls[last];
      run->msg_controllen = sizeof controls[last];
    }
  }
  return last + 1;
}

static void udp_echo(int fd, int folds) {
  for (int count = BATCH; (count = receive(fd, count)) > 0;) {
    sendmmsg(fd, batch, folds ? fold(count) : count, 0);
  }
}

static void udp_sink(int fd) {
  long total = 0;
  for (int count = BATCH; (count = receive(fd, count)) > 0;) {
    for (int i = 0; i < count; i++) {
      if (batch[i].msg_len != 1) {
        total++;
        continue;
      }
      vectors[i].iov_len = sprintf(bytes[i], "%ld", total);
      sendmsg(fd, &batch[i].msg_hdr, 0);
    }
  }
}

static void watch(int poller, int fd) {
  struct epoll_event interest = {.events = EPOLLIN, .data.fd = fd};
  epoll_ctl(poller, EPOLL_CTL_ADD, fd, &interest);
}

// If `outer` is a set, it waits there for `poller`, as Node's loop does for an addon's.
static int await_ready(int outer, int poller, struct epoll_event* ready) {
  if (outer >= 0) epoll_wait(outer, ready, 1, -1);
  return epoll_wait(poller, ready, 256, -1);
}

static void tcp_echo(int listener, int is_nested) {
  const int poller = epoll_create1(0), outer = is_nested ? epoll_create1(0) : -1;
  if (is_nested) watch(outer, poller);
  struct epoll_event ready[256];
  watch(poller, listener);
  for (int count; (count = await_ready(outer, poller, ready)) > 0;) {
    for (const struct epoll_event* event = ready; event < ready + count; event++) {
      if (event->data.fd == listener) {
        watch(poller, accept(listener, NULL, NULL));
        continue;
      }
      const ssize_t length = recv(event->data.fd, bytes, sizeof bytes, 0);
      if (length <= 0 || send(event->data.fd, bytes, length, MSG_NOSIGNAL) != length) {
        close(event->data.fd);
      }
    }
  }
}

// Greets each connection with a byte, and answers any input with 64 bytes to all of them.
static void tcp_broadcast(int listener) {
  static int members[1024];
  char message[64];
  for (size_t i = 0; i < sizeof message; i++) message[i] = (char)i;
  const int poller = epoll_create1(0);
  struct epoll_event event;
  size_t count = 0;
  watch(poller, listener);
  while (count < 1024 && epoll_wait(poller, &event, 1, -1) > 0) {
    if (event.data.fd == listener) {
      watch(poller, members[count] = accept(listener, NULL, NULL));
      send(members[count++], message, 1, MSG_NOSIGNAL);
    } else if (recv(event.data.fd, bytes, sizeof bytes, 0) > 0) {
      for (size_t i = 0; i < count; i++) send(members[i], message, sizeof message, MSG_NOSIGNAL);
    } else {
      // The load's connections end together.
      while (count > 0) close(members[--count]);
    }
  }
}

// A request is one record, so a readable socket blocks neither call, except during a handshake.
static void tls_echo(int listener, const char* cert_file, const char* key_file) {
  SSL_CTX* context = SSL_CTX_new(TLS_server_method());
  if (SSL_CTX_use_certificate_chain_file(context, cert_file) != 1 ||
      SSL_CTX_use_PrivateKey_file(context, key_file, SSL_FILETYPE_PEM) != 1) {
    return;
  }
  SSL_CTX_set_read_ahead(context, 1);
  signal(SIGPIPE, SIG_IGN);
  const int poller = epoll_create1(0);
  struct epoll_event ready[256], interest = {.events = EPOLLIN, .data.ptr = NULL};
  epoll_ctl(poller, EPOLL_CTL_ADD, listener, &interest);
  for (int count; (count = epoll_wait(poller, ready, 256, -1)) > 0;) {
    for (const struct epoll_event* event = ready; event < ready + count; event++) {
      SSL* tls = event->data.ptr;
      if (tls == NULL) {
        SSL_set_fd(interest.data.ptr = tls = SSL_new(context), accept(listener, NULL, NULL));
        SSL_set_accept_state(tls);
        epoll_ctl(poller, EPOLL_CTL_ADD, SSL_get_fd(tls), &interest);
        SSL_do_handshake(tls);
        continue;
      }
      const int length = SSL_read(tls, bytes, sizeof bytes);
      if (length > 0 && SSL_write(tls, bytes, length) == length) continue;
      close(SSL_get_fd(tls));
      SSL_free(tls);
    }
  }
}

int main(int argc, char** argv) {
  if (argc < 2) return 2;
  const int is_tcp = strncmp(argv[1], "udp", 3) != 0, on = 1, room = 4 << 20;
  const int fd = socket(AF_INET, is_tcp ? SOCK_STREAM : SOCK_DGRAM, 0);
  struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
  socklen_t length = sizeof address;
  // Connections inherit TCP_NODELAY from their listener.
  if (is_tcp)
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
  else
    setsockopt(fd, SOL_SOCKET, SO_RCVBUF, &room, sizeof room);
  if (bind(fd, (struct sockaddr*)&address, length) != 0 || (is_tcp && listen(fd, 4096) != 0) ||
      getsockname(fd, (struct sockaddr*)&address, &length) != 0) {
    perror("c-loop");
    return 1;
  }
  printf("%d\n", ntohs(address.sin_port));
  fflush(stdout);

  if (strcmp(argv[1], "tls-echo") == 0 && argc == 4)
    tls_echo(fd, argv[2], argv[3]);
  else if (strcmp(argv[1], "tcp-broadcast") == 0)
    tcp_broadcast(fd);
  else if (is_tcp)
    tcp_echo(fd, strcmp(argv[1], "tcp-nested") == 0);
  else if (strcmp(argv[1], "udp-sink") == 0)
    udp_sink(fd);
  else
    udp_echo(fd, strcmp(argv[1], "udp-gso") == 0);
  perror("c-loop");
  return 1;
}
