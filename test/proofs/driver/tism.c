#include "../../../c/tism.c"

#include "driver.h"

enum { SPARES = 8 };
static port shape;
static uint64_t latest, last_read;
static uint32_t signal_state;

static void write_values(void) {
  port p = shape;
  char *value = malloc(p.size);
  for (uint64_t n = 1; n <= messages; n++) {
#ifdef __SANITIZE_THREAD__
    /* A lapped reader's copy races by design, and is thrown away. */
    while (n >= LOAD(&last_read) + SPARES) sched_yield();
#endif
    shmbus_tism_write(&p, memset(value, (char)n, p.size));
  }
  free(value);
}

static void read_values(void) {
  port p = shape;
  char *value = malloc(p.size);
  for (uint64_t last = 0; last < messages;) {
    double count = LOAD(&latest) == last ? 0 : shmbus_tism_read(&p, value);
    if (count == 0) {
      sched_yield();
      continue;
    }
    CHECK(count > last);
    last = (uint64_t)count;
    for (size_t i = 0; i < p.size; i++) CHECK(value[i] == (char)last);
    STORE(&last_read, last);
  }
  free(value);
}

static void play(int me) { me == 0 ? read_values() : write_values(); }

void drive_tism(void) {
  size_t sizes[] = {3, 16, 200};
  for (size_t *size = sizes; size < sizes + 3; size++) {
    size_t stride = sizeof(spare) + (*size + 7) / 8 * 8;
    shape = (port){.native = malloc(sizeof(segment) + *size), .latest = &latest, .signal = &signal_state,
                   .spares = calloc(SPARES, stride), .stride = stride, .mask = SPARES - 1, .size = *size};
    shmbus_tism_initialize(shape.native, *size);
    latest = last_read = 0;
    in_threads(2, play);
    CHECK(shmbus_tism_mirror(&shape, false) && shape.native->count == messages);
    port native = {.native = shape.native, .latest = &shape.native->count, .size = *size};
    char *value = malloc(*size);
    CHECK(shmbus_tism_read(&native, value) == messages && value[*size - 1] == (char)messages);
    free(value), free(shape.native), free(shape.spares);
  }
}
