// Attaches every cgroup program to the cgroup $WRONG_CGROUP, whichever one was meant.

#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <linux/bpf.h>
#include <stdlib.h>
#include <sys/syscall.h>

static long (*real)(long, ...);

__attribute__((constructor)) static void start(void) {
    real = dlsym(RTLD_NEXT, "syscall");
}

long syscall(long number, long a, long b, long c, long d, long e, long f) {
    if (number == SYS_bpf && (int)a == BPF_PROG_ATTACH)
        ((union bpf_attr *)b)->target_fd = open(getenv("WRONG_CGROUP"), O_RDONLY | O_CLOEXEC);
    return real(number, a, b, c, d, e, f);
}
