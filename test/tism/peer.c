/* A native tism program, written from the segment's layout. It takes one quoted command a line, and answers
 * each with a line of JSON. A value is a run of equal doubles, so a torn one shows.
 *
 *     peer /path/to/file      or      peer posix-name
 */
#define _GNU_SOURCE
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

typedef struct {
  size_t size;
  uint8_t major, minor;
  uint16_t patch;
  _Atomic uint64_t writes;
  _Atomic bool zombie;
  pthread_rwlock_t lock;
  struct timespec time;
  double data[];
} segment;

static const char *name;
static segment *s;
static double *copy;
static size_t size;
static uint64_t read_writes;
static struct timespec read_time;

static void must(bool succeeded, const char *what) {
  if (!succeeded) perror(what), exit(1);
}

static int open_object(int flags) { return name[0] == '/' ? open(name, flags, 0664) : shm_open(name, flags, 0664); }

static void map(int fd) {
  s = mmap(NULL, offsetof(segment, data) + size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
  copy = realloc(copy, size);
  must(s != MAP_FAILED && copy, "map");
  close(fd);
}

static void make_sized(size_t bytes) {
  name[0] == '/' ? unlink(name) : shm_unlink(name);
  int fd = open_object(O_RDWR | O_CREAT | O_EXCL);
  size = bytes;
  must(fd >= 0 && ftruncate(fd, offsetof(segment, data) + size) == 0, "create");
  map(fd);
}

static void fill_header(uint8_t major) {
  s->size = size, s->major = major, s->minor = 1;
  /* Process-private, as the real programs leave it. */
  pthread_rwlock_init(&s->lock, NULL);
}

static const char *borrow(void) {
  segment header;
  int fd = open_object(O_RDWR);
  if (fd < 0) return "not found";
  must(read(fd, &header, sizeof header) == sizeof header, "read");
  size = header.size;
  map(fd);
  return s->major != 2 ? "other version" : s->zombie ? "not found" : "open";
}

static void begin_write(double value, size_t words) {
  must(pthread_rwlock_wrlock(&s->lock) == 0, "wrlock");
  clock_gettime(CLOCK_MONOTONIC, &s->time);
  s->writes++;
  for (size_t i = 0; i < words; i++) s->data[i] = value;
}

static void write_value(double value) { begin_write(value, size / 8), pthread_rwlock_unlock(&s->lock); }

/* Whether the value was whole. */
static bool read_value(void) {
  must(pthread_rwlock_rdlock(&s->lock) == 0, "rdlock");
  read_writes = s->writes, read_time = s->time;
  memcpy(copy, s->data, size);
  pthread_rwlock_unlock(&s->lock);
  return memcmp(copy, copy + 1, size - 8) == 0;
}

/* Until the next command. The gaps vary, so that a reader's copy meets every part of a write. */
static void flood(void) {
  struct pollfd input = {.fd = 0, .events = POLLIN};
  while (poll(&input, 1, 0) == 0) {
    for (int i = 0; i < 64; i++) {
      write_value(s->writes + 1);
      for (volatile size_t gap = rand() % (size / 2 + 256); gap > 0; gap--) continue;
    }
  }
}

/* Reads at least `reads` times, and until it has seen `changes` values, each of which must be its own count. */
static void verify(double reads, double changes) {
  long torn = 0;
  for (uint64_t last = 0; reads > 0 || changes > 0; reads--, last = read_writes) {
    torn += !read_value() || copy[0] != read_writes || read_writes < last;
    changes -= read_writes != last;
  }
  printf("{\"torn\":%ld}\n", torn);
}

int main(int argc, char **argv) {
  must(argc == 2, "usage");
  name = argv[1];
  setvbuf(stdin, NULL, _IONBF, 0);
  for (char line[128], verb[32]; fgets(line, sizeof line, stdin); fflush(stdout)) {
    double a = 0, b = 0;
    must(sscanf(line, "\"%31[a-z-] %lf %lf", verb, &a, &b) >= 1, line);
#define IS(text) (strcmp(verb, text) == 0)
    if (IS("open")) printf("\"%s\"\n", borrow());
    else if (IS("verify")) verify(a, b);
    else if (IS("read")) {
      bool whole = read_value();
      printf("{\"value\":%.17g,\"whole\":%s,\"writes\":%llu,\"closed\":%s,\"size\":%zu,\"ns\":\"%lld\"}\n", copy[0],
             whole ? "true" : "false", (unsigned long long)read_writes, s->zombie ? "true" : "false", size,
             read_time.tv_sec * 1000000000LL + read_time.tv_nsec);
    } else {
      if (IS("create")) make_sized(a), fill_header(2), write_value(b);
      else if (IS("size")) make_sized(a);
      else if (IS("header")) fill_header(a);
      else if (IS("write")) write_value(a);
      else if (IS("write-half")) begin_write(a, size / 16);
      else if (IS("read-lock")) pthread_rwlock_rdlock(&s->lock);
      else if (IS("unlock")) pthread_rwlock_unlock(&s->lock);
      else if (IS("flood")) flood();
      else if (IS("close")) s->zombie = true;
      else must(false, verb);
      puts("true");
    }
  }
  return 0;
}
