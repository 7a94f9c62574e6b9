// redis-benchmark cannot send READONLY. Preloaded, this sends it on each new connection.
#define _GNU_SOURCE
#include <errno.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

static int is_ready(int socket, short event) {
    return poll(&(struct pollfd){.fd = socket, .events = event}, 1, 5000) == 1;
}

int connect(int socket, const struct sockaddr *address, socklen_t length) {
    if (syscall(SYS_connect, socket, address, length) != 0 && errno != EINPROGRESS) return -1;
    char reply[6] = "";
    if (!is_ready(socket, POLLOUT) || write(socket, "READONLY\r\n", 10) != 10 || !is_ready(socket, POLLIN) ||
        read(socket, reply, 5) != 5 || strcmp(reply, "+OK\r\n") != 0) {
        fputs("the server did not accept READONLY\n", stderr);
        exit(1);
    }
    return 0;
}
