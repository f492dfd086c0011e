#include "../../../c/crossbar.c"

#include "driver.h"

/* Payloads are read and written with plain accesses, so only the protocol's own orderings keep them apart. */
enum { PUBLISHERS = 2, READERS = 2, DEPTH = 4, BLOCKS = DEPTH + PUBLISHERS + READERS, HEADER = 64, WORDS = 4 };
static pool blocks;
static uint64_t head, guard;
static uint32_t used = READERS, dry, signal_state;

static port new_port(uint64_t who) {
  return (port){.guard = &guard, .ring = blocks.entries, .depth = DEPTH, .head = &head, .who = who, .stamps = who % 2,
                .published = &signal_state, .room = &signal_state, .pool = &blocks, .limit = PUBLISHERS * messages};
}

static uint64_t *payload_of(int32_t id) { return (uint64_t *)((char *)block_at(&blocks, id) + HEADER); }

static void publish(int me) {
  uint64_t counters[2] = {0};
  port p = new_port(me);
  p.counters = counters;
  for (uint64_t n = 1, id = 0; n <= messages; n++) {
    while (shmbus_crossbar_take(&blocks, id, me + 1) != 0) id = (id + 1) % BLOCKS;
    fill(payload_of(id), WORDS, 2 * n + me);
    CHECK(shmbus_crossbar_commit(&p, id, 8 * WORDS, 0) == 0);
    if (n % 64 == 0) sched_yield();
  }
  CHECK(counters[0] == messages * 8 * WORDS);
}

static void subscribe(int me) {
  uint64_t cursor, last[2] = {0};
  port p = new_port(me);
  for (p.cursor = &cursor; p.position < p.limit;) {
    int32_t id = shmbus_crossbar_hold(&p);
    if (id == EMPTY) sched_yield();
    if (id == GONE) p.position++;
    if (id >= 0) {
      uint64_t value = whole(payload_of(id), WORDS);
      CHECK(p.length == 8 * WORDS && value / 2 > last[value % 2]);
      last[value % 2] = value / 2;
    }
    if (id >= 0 || id == MISSED) shmbus_crossbar_release(&blocks, p.block, me);
  }
}

static void play(int me) { me < READERS ? subscribe(me) : publish(me - READERS); }

void drive_crossbar(void) {
  blocks = (pool){.entries = calloc(DEPTH, 8), .entry_count = DEPTH, .max_subscribers = READERS, .header_bytes = HEADER,
                  .used_subscribers = &used, .dry = &dry, .freed = &signal_state, .any = &signal_state,
                  .segments = {{calloc(BLOCKS, HEADER + 8 * WORDS), HEADER + 8 * WORDS, BLOCKS}}};
  in_threads(READERS + PUBLISHERS, play);
  CHECK(shmbus_crossbar_claimed(&head, blocks.entries, DEPTH, NULL, 0) == PUBLISHERS * messages);
  for (int32_t id = 0; id < BLOCKS; id++) CHECK((shmbus_crossbar_uses(&blocks, id) & ~LINKED) == 0);
  CHECK(shmbus_crossbar_uses(&blocks, BLOCKS) == OWNED && shmbus_crossbar_uses(&blocks, -1) == OWNED);
  free(blocks.entries), free(blocks.segments[0].first);
}
