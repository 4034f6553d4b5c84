// Sets the wall clock and the monotonic one ahead, by the two counts of seconds in $CLOCK_FILE.

#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

static int (*real)(clockid_t, struct timespec *);
static volatile int64_t *ahead;

// A mapping stays readable after the process has confined itself.
__attribute__((constructor)) static void start(void) {
    int file = open(getenv("CLOCK_FILE"), O_RDONLY);
    ahead = mmap(NULL, 2 * sizeof *ahead, PROT_READ, MAP_SHARED, file, 0);
    close(file);
    real = dlsym(RTLD_NEXT, "clock_gettime");
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    int result = real(clock, time);
    if (clock == CLOCK_REALTIME || clock == CLOCK_MONOTONIC)
        time->tv_sec += ahead[clock == CLOCK_MONOTONIC];
    return result;
}

// The kernel knows nothing of a jump, so a thread with a timer has to look at the clock often.
int epoll_wait(int poller, struct epoll_event *events, int most, int milliseconds) {
    return epoll_pwait(poller, events, most, milliseconds > 10 ? 10 : milliseconds, NULL);
}
