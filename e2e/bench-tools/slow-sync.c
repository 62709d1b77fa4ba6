// Preloaded into a server, this makes each sync take SLOW_SYNC_MICROS longer, as it would on a cloud disk.
// While the file that SLOW_SYNC_HANG_WHILE names exists, no sync returns at all.

#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static int slowly(long call, int file) {
    const char *setting = getenv("SLOW_SYNC_MICROS");
    long micros = setting ? atol(setting) : 0;
    struct timespec delay = {micros / 1000000, micros % 1000000 * 1000};
    // By default the kernel may add 50 microseconds to a sleep.
    prctl(PR_SET_TIMERSLACK, 1L);
    // Only a signal ends the sleep early, and it leaves the remainder in `delay`.
    while (micros > 0 && nanosleep(&delay, &delay) != 0) {
    }
    const char *marker = getenv("SLOW_SYNC_HANG_WHILE");
    while (marker && access(marker, F_OK) == 0) {
        usleep(10000);
    }
    return syscall(call, file);
}

int fsync(int file) { return slowly(SYS_fsync, file); }

int fdatasync(int file) { return slowly(SYS_fdatasync, file); }
