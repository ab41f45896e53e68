// Load between two hosts, for `scripts/compare`. Each client prints what it completed in a second.
//
//   hostload serve                 answers TCP on port 7000, and counts UDP there
//   hostload rr|connect|udp IP S   one-byte round trips; a connection for each; 18-byte datagrams
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

enum { PORT = 7000, BATCH = 32 };

static void need(int ok, const char *what) {
    if (!ok) perror(what), exit(1);
}

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + t.tv_nsec / 1e9;
}

static int endpoint(int type, const char *ip, int serving) {
    struct sockaddr_in at = {AF_INET, htons(PORT), {inet_addr(ip)}, {0}};
    struct timeval patience = {3, 0};
    int fd = socket(AF_INET, type, 0), on = 1;
    if (serving) {
        setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
        need(!bind(fd, (void *)&at, sizeof at), "bind");
    } else {
        setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
        setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience);
        need(!connect(fd, (void *)&at, sizeof at), "connect");
    }
    return fd;
}

static struct mmsghdr *datagrams(void) {
    static char payload[18];
    static struct iovec part = {payload, sizeof payload};
    static struct mmsghdr batch[BATCH];
    for (int i = 0; i < BATCH; i++) batch[i].msg_hdr = (struct msghdr){.msg_iov = &part, .msg_iovlen = 1};
    return batch;
}

// A datagram of one byte asks for the count so far.
static void count_datagrams(void) {
    int fd = endpoint(SOCK_DGRAM, "0.0.0.0", 1);
    struct sockaddr_in from;
    struct mmsghdr *batch = datagrams();
    for (int i = 0; i < BATCH; i++) batch[i].msg_hdr.msg_name = &from, batch[i].msg_hdr.msg_namelen = sizeof from;
    for (long count = 0;;)
        for (int i = 0, n = recvmmsg(fd, batch, BATCH, MSG_WAITFORONE, NULL); i < n; i++)
            if (batch[i].msg_len > 1) count++;
            else sendto(fd, &count, sizeof count, 0, (void *)&from, sizeof from);
}

static long datagrams_counted(int fd) {
    long count;
    usleep(200000);
    need(write(fd, "?", 1) == 1 && read(fd, &count, sizeof count) == sizeof count, "count");
    return count;
}

// Echoes each byte. The byte 'c' also closes, so that the client's ports are free at once.
static void serve(void) {
    if (!fork()) count_datagrams();
    int listener = endpoint(SOCK_STREAM, "0.0.0.0", 1);
    listen(listener, 1024);
    for (;;) {
        int fd = accept(listener, NULL, NULL);
        for (char byte; read(fd, &byte, 1) == 1 && write(fd, &byte, 1) == 1 && byte != 'c';) {}
        close(fd);
    }
}

static void round_trip(int fd, char byte) {
    need(write(fd, &byte, 1) == 1 && read(fd, &byte, 1) == 1, "round trip");
}

int main(int argc, char **argv) {
    if (argc == 2) serve();
    need(argc == 4, "usage");
    const char *mode = argv[1], *ip = argv[2];
    double seconds = atof(argv[3]);
    long done = 0;
    if (!strcmp(mode, "rr")) {
        int fd = endpoint(SOCK_STREAM, ip, 0);
        for (double end = now() + seconds; now() < end; done++) round_trip(fd, 'r');
    } else if (!strcmp(mode, "connect")) {
        for (double end = now() + seconds; now() < end; done++) {
            int fd = endpoint(SOCK_STREAM, ip, 0);
            char byte;
            round_trip(fd, 'c');
            need(!read(fd, &byte, 1), "close");
            close(fd);
        }
    } else {
        int fd = endpoint(SOCK_DGRAM, ip, 0);
        struct mmsghdr *batch = datagrams();
        long before = datagrams_counted(fd);
        for (double end = now() + seconds; now() < end;) sendmmsg(fd, batch, BATCH, 0);
        done = datagrams_counted(fd) - before;
    }
    printf("%.0f\n", done / seconds);
}
