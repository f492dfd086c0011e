/* The native method on 24 bytes: a process-shared rwlock, a clock reading and a copy. Loops return how many
 * values were wrong. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

static struct {
  size_t size;
  uint32_t version;
  _Atomic uint64_t writes;
  _Atomic _Bool zombie;
  pthread_rwlock_t lock;
  struct timespec time;
  double data[3];
} *s;

int native_open(const char *path, int creates) {
  int fd = open(path, O_RDWR | O_CREAT, 0600);
  if (fd < 0 || (creates && ftruncate(fd, sizeof *s) < 0)) return -1;
  s = mmap(NULL, sizeof *s, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
  close(fd);
  if (s == MAP_FAILED) return -1;
  if (!creates) return 0;
  pthread_rwlockattr_t shared;
  pthread_rwlockattr_init(&shared);
  pthread_rwlockattr_setpshared(&shared, PTHREAD_PROCESS_SHARED);
  return -pthread_rwlock_init(&s->lock, &shared);
}

static void put(double n) {
  double value[3] = {n, n, n};
  pthread_rwlock_wrlock(&s->lock);
  clock_gettime(CLOCK_MONOTONIC, &s->time);
  s->writes++;
  memcpy(s->data, value, sizeof value);
  pthread_rwlock_unlock(&s->lock);
}

static void get(double *value) {
  pthread_rwlock_rdlock(&s->lock);
  memcpy(value, s->data, sizeof s->data);
  pthread_rwlock_unlock(&s->lock);
}

int native_write_and_read(int count) {
  int wrong = 0;
  double value[3];
  for (int i = 0; i < count; i++) put(i + 0.5), get(value), wrong += value[2] != i + 0.5;
  return wrong;
}

/* The last value written is `last`. */
void native_write(int count, double last) {
  while (count-- > 0) put(last - count);
}

int native_read_until(double last) {
  int wrong = 0;
  for (double value[3] = {0}; value[0] != last; wrong += value[0] != value[2]) get(value);
  return wrong;
}
