/* Runs the library's system helpers where there is no Bun to do it. usage: exercise LIBRARY SYMBOL..., in an empty folder. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

static void *library;

#define CHECK(condition) ((condition) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, #condition), exit(1)))
#define BIND(result, name, ...) result (*name##_)(__VA_ARGS__) = dlsym(library, "shmbus_" #name)

static void *lock_and_end(void *unused) {
  BIND(int32_t, open, const char *, int32_t);
  BIND(int32_t, lock, int32_t, int32_t, int32_t);
  CHECK(lock_(open_("region", 1), 7, 2) == 1);
  return unused;
}

static int32_t check_files(void) {
  BIND(int32_t, open, const char *, int32_t);
  BIND(int32_t, reserve, int32_t, double, double);
  BIND(int32_t, link, const char *, const char *);
  BIND(int32_t, unlink, const char *);
  BIND(int32_t, stat_path, const char *, double *);
  BIND(double, free_bytes, int32_t);
  BIND(const char *, error_text, int32_t);
  BIND(const char *, user_name, double);
  double fields[7];
  int32_t fd = open_("draft", 2);
  CHECK(fd >= 0 && open_("draft", 2) == -EEXIST);
  CHECK(free_bytes_(fd) > 0 && reserve_(fd, 0, 3 << 20) == 0);
  CHECK(link_("draft", "region") == 0 && unlink_("draft") == 0 && stat_path_("draft", fields) == -ENOENT);
  CHECK(stat_path_("region", fields) == 0 && fields[1] == geteuid() && fields[3] == 3 << 20);
  CHECK(strcmp(error_text_(ENOENT), "No such file or directory") == 0 && strcmp(user_name_(0), "root") == 0);
  return fd;
}

/* A child locks a byte and counts beside us, sleeps until it is woken, rings, and is killed. */
static void check_two_processes(int32_t fd) {
  BIND(int32_t, open, const char *, int32_t);
  BIND(int32_t, lock, int32_t, int32_t, int32_t);
  BIND(int32_t, is_locked, int32_t, int32_t);
  BIND(double, map, int32_t, double, double, bool, bool);
  BIND(double, mapping_address, void *);
  BIND(void, mapping_retire, void *);
  BIND(int32_t, add32, int32_t *, int32_t);
  BIND(int32_t, load32, int32_t *);
  BIND(void, futex_wait, int32_t *, int32_t, double);
  BIND(void, futex_wake, int32_t *);
  BIND(int32_t, make_fifo, const char *);
  BIND(int32_t, ring, int32_t);
  BIND(void, drain, int32_t);
  BIND(int32_t, poll, struct pollfd *, int32_t, int32_t);
  void *mapping = (void *)(uintptr_t)map_(fd, 0, 4096, true, true);
  int32_t *count = (int32_t *)(uintptr_t)mapping_address_(mapping), *word = count + 32;
  CHECK(make_fifo_("bell") == 0);
  struct pollfd bell = {.fd = open_("bell", 1), .events = POLLIN};
  pid_t child = fork();
  if (child == 0) prctl(PR_SET_PDEATHSIG, SIGKILL);
  if (child == 0) CHECK(lock_(open_("region", 1), 3, 2) == 1);
  for (int i = 0; i < 100000; i++) add32_(count, 1);
  if (child == 0) {
    while (load32_(word) == 0) futex_wait_(word, 0, 600000);
    CHECK(ring_(open_("bell", 1)) == 0);
    pause();
  }
  while (load32_(count) < 200000) sched_yield();
  CHECK(is_locked_(fd, 3) == 2 && lock_(fd, 3, 1) == 0 && poll_(&bell, 1, 20) == 0);
  futex_wake_(word);
  CHECK(poll_(&bell, 1, 30000) == 1);
  drain_(bell.fd);
  CHECK(poll_(&bell, 1, 0) == 0 && kill(child, SIGKILL) == 0 && waitpid(child, NULL, 0) == child);
  CHECK(is_locked_(fd, 3) == 0 && load32_(count) == 200000);
  mapping_retire_(mapping);
  CHECK(load32_(count) == 0);

  pthread_t thread;
  CHECK(pthread_create(&thread, NULL, lock_and_end, NULL) == 0 && pthread_join(thread, NULL) == 0);
  CHECK(is_locked_(fd, 7) == 0);
}

static void check_clocks_and_pinning(void) {
  BIND(int64_t, now_ns, void);
  BIND(void, futex_wait, int32_t *, int32_t, double);
  BIND(int32_t, pin, int32_t);
  int32_t word = 0, core = sched_getcpu();
  int64_t start = now_ns_();
  futex_wait_(&word, 0, 5);
  CHECK(now_ns_() - start >= 5000000);
  cpu_set_t set;
  CHECK(pin_(core) == 0 && sched_getaffinity(0, sizeof set, &set) == 0);
  CHECK(CPU_COUNT(&set) == 1 && CPU_ISSET(core, &set));
}

int main(int count, char **words) {
  alarm(60);
  library = dlopen(words[1], RTLD_NOW);
  if (!library) return fprintf(stderr, "%s\n", dlerror()), 1;
  for (int i = 2; i < count; i++)
    if (!dlsym(library, words[i])) return fprintf(stderr, "%s is missing\n", words[i]), 1;
  /* How ffi/system.ts reaches musl, and tells it from glibc. */
  void *libc = dlopen("libc.so.6", RTLD_NOW);
  CHECK(libc && dlsym(libc, "flock") && !dlsym(libc, "gnu_get_libc_version"));
  check_two_processes(check_files());
  check_clocks_and_pinning();
  puts("all hold");
}
