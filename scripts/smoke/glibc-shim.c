/* The symbols that Node's and Debian's builds for glibc import, and that musl lacks. See musl.sh. */
#include <stddef.h>

extern int fcntl(int, int, ...);
extern long getrandom(void *, size_t, unsigned);
extern size_t strftime(char *, size_t, const char *, const void *);
extern void abort(void);

/* musl has these under other names. */
int fcntl64(int fd, int operation, void *operand) { return fcntl(fd, operation, operand); }
size_t __strftime_l(char *out, size_t room, const char *format, const void *time, void *locale) {
  return strftime(out, room, format, time);
}
unsigned arc4random(void) {
  unsigned word;
  if (getrandom(&word, sizeof word, 0) != sizeof word) abort();
  return word;
}

/* Callers do without these: they find no special case, no stack trace and no coroutines. */
char __libc_single_threaded = 0;
void *__libc_stack_end = NULL;
unsigned __cpu_model[4] = {0};
const char *gnu_get_libc_version(void) { return "0.0"; }

static int nothing(void) { return 0; }
static int failure(void) { return -1; }
int __cpu_indicator_init(void) __attribute__((alias("nothing")));
int __cxa_thread_atexit_impl(void) __attribute__((alias("nothing")));
int __register_atfork(void) __attribute__((alias("nothing")));
int backtrace(void) __attribute__((alias("nothing")));
int backtrace_symbols(void) __attribute__((alias("nothing")));
int _dl_find_object(void) __attribute__((alias("failure")));
int getcontext(void) __attribute__((alias("failure")));
int makecontext(void) __attribute__((alias("failure")));
int setcontext(void) __attribute__((alias("failure")));
