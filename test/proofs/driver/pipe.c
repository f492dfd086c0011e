#include "../../../c/pipe.c"

#include "driver.h"

enum { WRITERS = 2, MAX_FRAME = 120, RING = 16 * (8 + MAX_FRAME) };
static char *ring;
static uint64_t head, tail, rows[WRITERS][4];
static uint32_t terminated, signal_state;

static uint64_t position_in(uint64_t word) { return (word >> 10) * 8; }

static void write_frames(int me) {
  claim c = {.head = &head, .row = rows[me], .terminated = &terminated, .settled = &signal_state,
             .room = &signal_state, .ring = ring, .ring_bytes = RING, .tag = 2 * me};
  for (uint64_t n = 1; n <= messages; n++) {
    int32_t length = n % (MAX_FRAME + 1), result;
    char *frame = memset(malloc(length), (char)n, length);
    while ((result = n % 2 ? shmbus_pipe_write(&c, frame, length, me + 1) : shmbus_pipe_open(&c, length)) < 0) {
      if (result == FULL) sched_yield(), c.limit = LOAD(&tail) + RING;
      c.word = LOAD(&head), c.start = position_in(c.word), c.offset = c.start % RING;
    }
    if (n % 2 == 0) memcpy(ring + result, frame, length), shmbus_pipe_settle(&c, length, me + 1);
    free(frame);
  }
}

static uint64_t settled_end(void) {
  uint64_t end = position_in(LOAD(&head));
  for (int writer = 0; writer < WRITERS; writer++) {
    uint64_t start = LOAD(rows[writer]) & 1 ? LOAD(rows[writer] + 1) : end;
    if (start < end) end = start;
  }
  return end;
}

static void read_frames(void) {
  uint64_t counts[WRITERS] = {0}, position = 0;
  for (uint64_t read = 0; read < WRITERS * messages; read++) {
    while (position >= settled_end()) sched_yield();
    uint64_t offset = position % RING, header = LOAD((uint64_t *)(ring + offset)), length = (uint32_t)header;
    uint64_t rounded = (length + 7) & ~7ull, wraps = rounded > RING - offset - 8, n = ++counts[(header >> 32) - 1];
    char *copy = malloc(1 + length);
    shmbus_copy_at(copy, 1, ring + (wraps ? 0 : offset + 8), length);
    CHECK(length == n % (MAX_FRAME + 1));
    for (uint64_t i = 1; i <= length; i++) CHECK(copy[i] == (char)n);
    free(copy);
    STORE(&tail, position += (wraps ? RING - offset : 8) + rounded);
  }
}

static void play(int me) { me == WRITERS ? read_frames() : write_frames(me); }

void drive_pipe(void) {
  ring = calloc(1, RING);
  in_threads(WRITERS + 1, play);
  for (int32_t size = 1; size <= 8; size *= 2) {
    char *column = malloc(5 * size), *first = ring + RING - 4 * 13 - size;
    shmbus_gather(column, first, 13, 5, size);
    for (int row = 0; row < 5; row++) CHECK(memcmp(column + row * size, first + row * 13, size) == 0);
    free(column);
  }
  free(ring);
}
