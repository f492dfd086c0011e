/* The fused steps of photon's two rings; src/photon/layout.ts has the invariants. Each step works on a
 * port: private memory that one endpoint fills with checked addresses and sizes. */
#include "shmbus.h"

/* src/photon/port.ts mirrors this. */
typedef struct {
  uint64_t position;   /* messages before the next one to write or read */
  uint64_t limit;      /* a step at or past this position is left to TypeScript */
  uint64_t *word;      /* that message's stamp or entry */
  uint64_t guard_seen; /* so is any step once *guard differs from this */
  uint64_t *guard;
  uint64_t *cursor; /* where a reader reports its position */
  uint32_t *signal; /* whose sleepers care about this endpoint's steps, or null */
  uint64_t *head;
  char *cells;
  uint64_t stride, words, capacity;
  uint64_t *entries; /* null on a single-producer ring */
  uint64_t shift, cell_count;
  uint64_t owner; /* what this publisher writes into the cells it takes */
  uint64_t cell;  /* the cell it owns plus one, or 0 */
  uint64_t *first_word, *last_word, word_step;
  uint64_t quick_words; /* `words` if the ring is stamped and a value is at most SHORT words, or 0 */
} port;

enum { DONE = 0, DONE_WAKE = 1, EMPTY = -1, STOPPED = -2, LAPPED = -3, RACED = -4, NO_CELL = -5, DAMAGED = -6 };

/* A cell starts with one word: its stamp, or on a multi-producer ring its owner and its last index. */
INLINE uint64_t *cell_at(port *p, uint64_t cell) { return (uint64_t *)(p->cells + cell * p->stride); }
INLINE uint32_t *owner_of(port *p, uint64_t cell) { return (uint32_t *)cell_at(p, cell); }
INLINE uint32_t *index_of(port *p, uint64_t cell) { return owner_of(p, cell) + 1; }
INLINE uint64_t cell_in(port *p, uint64_t entry) { return entry & (((uint64_t)1 << p->shift) - 1); }
INLINE uint64_t lap_of(port *p, uint64_t position) { return position / p->capacity + 1; }

INLINE uint64_t *word_after(port *p) { return p->word == p->last_word ? p->first_word : p->word + p->word_step; }

/* For speed, put_stamped and get are compiled once for each short size, and do their loads before their
 * stores: where speculative store bypass is off, as in many VMs, a load waits for each earlier store's address. */
enum { SHORT = 7 };
#define FOR_SHORT_SIZES(call) \
  switch (p->quick_words) { \
    case 1: return call(1); \
    case 2: return call(2); \
    case 3: return call(3); \
    case 4: return call(4); \
    case 5: return call(5); \
    case 6: return call(6); \
    case 7: return call(7); \
  }

/* `words` is a constant up to SHORT, or 0 for any size. */
INLINE int32_t put_stamped(port *p, const uint64_t *from, size_t words) {
  uint64_t position = p->position, *cell = p->word, *next = word_after(p), *head = p->head, held[SHORT];
  uint32_t *signal = p->signal;
  if (UNLIKELY(position >= p->limit || LOAD(p->guard) != p->guard_seen)) return STOPPED;
  UNROLLED for (size_t i = 0; i < words; i++) held[i] = LOAD_PAYLOAD(from + i);
  STORE(cell, 2 * position + 1);
  FENCE_RELEASE(); /* a reader that copies any new byte sees the odd stamp after its acquire fence */
  UNROLLED for (size_t i = 0; i < words; i++) STORE_PAYLOAD(cell + 1 + i, held[i]);
  if (words == 0) copy_words(cell + 1, from, p->words);
  STORE(cell, 2 * position + 2); /* pairs with the reader's first load of the stamp */
  STORE(head, position + 1);
  p->position = position + 1, p->word = next;
  return has_sleepers(signal);
}

static bool is_in_ring(port *p, uint64_t cell) {
  uint32_t index = LOAD(index_of(p, cell));
  return index < p->capacity && cell_in(p, LOAD(p->entries + index)) == cell;
}

/* Owns a cell unless another publisher does, or the ring still points at it. */
static bool take(port *p, uint64_t cell) {
  uint32_t nobody = 0;
  if (!CAS(owner_of(p, cell), &nobody, (uint32_t)p->owner)) return false;
  if (is_in_ring(p, cell)) {
    STORE(owner_of(p, cell), 0);
    return false;
  }
  FENCE_RELEASE(); /* a reader that copies any new byte sees the changed entry after its acquire fence */
  p->cell = cell + 1;
  return true;
}

/* Looks before it takes, so that a search writes to no cell that is in use. */
EXPORT bool shmbus_photon_take(port *p, int32_t cell) {
  return !is_in_ring(p, cell) && LOAD(owner_of(p, cell)) == 0 && take(p, cell);
}

/* One attempt to commit. The cell that it pushes out of the ring is this publisher's next. */
static int32_t put_cell(port *p, const uint64_t *from) {
  if (p->limit == 0) return STOPPED;
  if (p->cell == 0) return NO_CELL;
  uint64_t cell = p->cell - 1;
  copy_words(cell_at(p, cell) + 1, from, p->words);
  /* The head is read before the guard: a joiner that this step misses reads a head at least as high. */
  uint64_t position = LOAD(p->head), index = position % p->capacity, lap = lap_of(p, position);
  uint64_t entry = LOAD(p->entries + index);
  if (entry >> p->shift >= lap) return CAS(p->head, &position, position + 1), RACED;
  if (position >= p->limit || LOAD(p->guard) != p->guard_seen) return STOPPED;
  STORE(index_of(p, cell), (uint32_t)index);
  if (!CAS(p->entries + index, &entry, lap << p->shift | cell)) return RACED;
  p->position = position + 1;
  CAS(p->head, &position, position + 1);
  p->cell = 0;
  STORE(owner_of(p, cell), 0);
  if (cell_in(p, entry) < p->cell_count) take(p, cell_in(p, entry));
  return has_sleepers(p->signal);
}

static NOT_INLINE int32_t put_any(port *p, const uint64_t *from) {
  return p->entries ? put_cell(p, from) : put_stamped(p, from, 0);
}

INLINE int32_t put(port *p, const uint64_t *from) {
#define PUT(words) put_stamped(p, from, words)
  FOR_SHORT_SIZES(PUT)
  return put_any(p, from);
}

/* The guard is read after the stamp or entry, so a successor's message is never taken before its
 * predecessor's end of stream is seen. */
INLINE int32_t get_sized(port *p, uint64_t *to, size_t words, bool reports) {
  uint64_t position = p->position, *word = p->word, *next = word_after(p), *cursor = p->cursor, held[SHORT];
  uint32_t *signal = p->signal;
  if (UNLIKELY(position >= p->limit)) return STOPPED;
  uint64_t seen = LOAD(word), found = seen, wanted = 2 * position + 2, *cell = word;
  if (UNLIKELY(LOAD(p->guard) != p->guard_seen)) return STOPPED;
  bool has_entries = words == 0 && p->entries;
  if (has_entries) found = seen >> p->shift, wanted = lap_of(p, position);
  if (found != wanted) return found < wanted ? EMPTY : LAPPED;
  if (has_entries && cell_in(p, seen) >= p->cell_count) return DAMAGED;
  if (has_entries) cell = cell_at(p, cell_in(p, seen));
  UNROLLED for (size_t i = 0; i < words; i++) held[i] = (STEP(STEP_READ), LOAD_PAYLOAD(cell + 1 + i));
  if (words == 0) copy_words(to, cell + 1, p->words);
  FENCE_ACQUIRE(); /* pairs with the writer's release fence */
  if (UNLIKELY(LOAD_RELAXED(word) != seen)) return LAPPED;
  UNROLLED for (size_t i = 0; i < words; i++) to[i] = held[i];
  p->position = position + 1, p->word = next;
  if (!reports) return DONE;
  STORE(cursor, position + 1); /* after the copy; pairs with the publisher's load in its gate */
  return signal ? has_sleepers(signal) : DONE;
}

static NOT_INLINE int32_t get_any(port *p, uint64_t *to, bool reports) { return get_sized(p, to, 0, reports); }

INLINE int32_t get(port *p, uint64_t *to, bool reports) {
#define GET(words) get_sized(p, to, words, reports)
  FOR_SHORT_SIZES(GET)
  return get_any(p, to, reports);
}

EXPORT int32_t shmbus_photon_put(port *p, const uint64_t *from) { return put(p, from); }
EXPORT int32_t shmbus_photon_get(port *p, uint64_t *to) { return get(p, to, true); }

/* Both return how many messages moved, and leave the waking to the caller. */
EXPORT int32_t shmbus_photon_put_many(port *p, const uint64_t *from, int32_t count) {
  int32_t done = 0;
  while (done < count && put(p, from + done * p->words) >= DONE) done++;
  return done;
}

EXPORT int32_t shmbus_photon_get_many(port *p, uint64_t *to, int32_t count) {
  int32_t done = 0;
  while (done < count && get(p, to + done * p->words, false) == DONE) done++;
  if (done > 0) STORE(p->cursor, p->position);
  return done;
}

/* The number of committed messages. The head word is one short between a commit and its update. */
EXPORT double shmbus_photon_head(port *p) {
  uint64_t head = LOAD(p->head), index = head % p->capacity;
  if (p->entries) return TO_NUMBER(head + (LOAD(p->entries + index) >> p->shift >= lap_of(p, head)));
  return TO_NUMBER(head + (LOAD(cell_at(p, index)) >= 2 * head + 2));
}
