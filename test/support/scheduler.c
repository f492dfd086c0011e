/* Linked into the test build alone: runs one thread at a time, and lets a seed choose which one takes each
 * step, and where one dies. Time is virtual. scheduler.ts has the other half. Only the thread that has the
 * turn touches anything here, so the turn is the only lock. */
#include "../../c/shmbus.h"

#include <fcntl.h>

#ifndef F_OFD_SETLK
#ifdef __APPLE__
#define F_OFD_SETLK 90
#else
#define F_OFD_SETLK 37
#endif
#endif

extern INTERNAL _Thread_local void (*shmbus_step_hook)(int kind);
void shmbus_futex_wait(uint32_t *word, uint32_t expected, double ms);
void shmbus_futex_wake(uint32_t *word);

enum { MAX_ACTORS = 4, HOST = MAX_ACTORS, MAX_FDS = 1024, MAX_STEPS = 200000, MAX_CHANGES = 5, MAX_MS = 20000 };
/* An idler wakes at anybody's next write, a poller at the next ring, and a sleeper at a wake of its word. */
enum { RUNNABLE, IDLE, POLLING, ASLEEP, FINISHED, DEAD };
enum { SETTING_UP, EXPLORING, OVER };

typedef struct {
  int32_t state, priority, steps, dies_at;
  double until_ms;
  uint32_t *word, expected;
  bool fds[MAX_FDS];
} actor;

static struct {
  actor actors[MAX_ACTORS];
  int32_t count, phase, steps, overslept, lowest;
  int32_t switch_one_in; /* 0: the highest priority runs, and drops to the lowest at each step in `changes` */
  int32_t changes[MAX_CHANGES];
  uint64_t random;
  uint32_t trace;
  double now_ms;
} run;
/* How many steps each actor took under seed 0. Other seeds place their deaths and changes within that. */
static int32_t usual_steps[MAX_ACTORS];
static uint32_t turns[MAX_ACTORS + 1];
static _Thread_local int32_t me = HOST;
static _Thread_local uint32_t turns_taken;

/* SplitMix64. */
static int32_t below(int32_t limit) {
  uint64_t z = run.random += 0x9e3779b97f4a7c15;
  z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9, z = (z ^ z >> 27) * 0x94d049bb133111eb;
  return (int32_t)((z ^ z >> 31) % (uint64_t)limit);
}

static void await_turn(void) {
  while (__atomic_load_n(turns + me, __ATOMIC_ACQUIRE) == turns_taken) shmbus_futex_wait(turns + me, turns_taken, 1000);
  turns_taken++;
}

static void on_step(int kind);

static void pass_to(int32_t next) {
  if (next == me) return;
  int saved = errno;
  shmbus_step_hook = NULL;
  shmbus_futex_wake(turns + next);
  await_turn();
  if (me != HOST && run.phase == EXPLORING) shmbus_step_hook = on_step;
  errno = saved;
}

static void wake_all(int32_t state) {
  for (actor *a = run.actors; a < run.actors + run.count; a++)
    if (a->state == state) a->state = RUNNABLE;
}

/* Time passes only when nobody can run, so a sleep that runs out is one that nobody was going to end. */
static bool end_first_wait(void) {
  actor *first = NULL;
  for (actor *a = run.actors; a < run.actors + run.count; a++)
    if (a->state < FINISHED && (!first || a->until_ms < first->until_ms)) first = a;
  if (!first || first->until_ms > MAX_MS) return false;
  if (first->until_ms > run.now_ms) run.now_ms = first->until_ms;
  run.overslept += first->state != IDLE;
  first->state = RUNNABLE;
  return true;
}

/* HOST once all have gone, or the rest are stuck. */
static int32_t choose(void) {
  int32_t ready[MAX_ACTORS], count = 0, best = 0;
  for (int32_t id = 0; id < run.count; id++)
    if (run.actors[id].state == RUNNABLE) ready[count++] = id;
  if (run.steps > MAX_STEPS) return HOST;
  if (count == 0) return end_first_wait() ? choose() : HOST;
  if (run.switch_one_in > 0) {
    bool stays = run.actors[me].state == RUNNABLE && below(run.switch_one_in) > 0;
    return stays ? me : ready[below(count)];
  }
  for (int32_t i = 1; i < count; i++)
    if (run.actors[ready[i]].priority > run.actors[ready[best]].priority) best = i;
  return ready[best];
}

static void depart(int32_t state) {
  run.actors[me].state = state;
  wake_all(IDLE);
  pass_to(choose());
}

/* To the others this is a SIGKILL: the kernel has dropped its locks, and it takes no further step. */
static void die(void) {
  struct flock all = {.l_type = F_UNLCK, .l_whence = SEEK_SET};
  for (int fd = 0; fd < MAX_FDS; fd++)
    if (run.actors[me].fds[fd]) fcntl(fd, F_OFD_SETLK, &all);
  depart(DEAD);
}

static void on_step(int kind) {
  actor *self = run.actors + me;
  run.steps++;
  for (int i = 0; i < MAX_CHANGES; i++)
    if (run.changes[i] == run.steps) self->priority = --run.lowest;
  pass_to(choose());
  if (run.phase == OVER) return;
  run.trace = (run.trace ^ (uint32_t)(4 * me + kind)) * 16777619;
  if (++self->steps == self->dies_at) die();
  else if (kind == STEP_WRITE) wake_all(IDLE);
}

/* False if it has waited far too long. Outside the exploration nobody else runs, so only time passes. */
static bool wait_as(int32_t state, double ms) {
  if (me == HOST || run.phase != EXPLORING) return (run.now_ms += ms) < 2 * MAX_MS;
  actor *self = run.actors + me;
  /* A little time passes anyway, because idlers whose retries write would keep each other awake. */
  run.now_ms += 0.02, run.steps++;
  self->state = state, self->until_ms = run.now_ms + ms;
  if (state == IDLE) self->priority = --run.lowest;
  pass_to(choose());
  return true;
}

static void plan(int32_t seed, int32_t mortals) {
  int32_t total = 1, victim = below(run.count);
  for (int32_t id = 0; id < run.count; id++) total += usual_steps[id], run.actors[id].priority = below(1000);
  run.switch_one_in = seed == 0 ? 16 : below(2) ? 1 << below(7) : 0;
  if (seed == 0) return;
  for (int32_t i = below(MAX_CHANGES); i >= 0; i--) run.changes[i] = 1 + below(total);
  if (mortals == 0 || below(2)) return;
  while (!(mortals >> victim & 1)) victim = below(run.count);
  run.actors[victim].dies_at = 1 + below(usual_steps[victim] + 1);
}

/* The host's calls. `mortals` has a bit for each actor that may die. */
EXPORT void shmbus_schedule_plan(int32_t seed, int32_t count, int32_t mortals) {
  memset(&run, 0, sizeof run);
  run.random = (uint64_t)seed, run.count = count, run.now_ms = 1000;
  /* One thread runs at a time, so RELAXED is safe without the kernel's help, and need not wait for it. */
  shmbus_unfenced_flags = SIGNAL_RELAXED;
  plan(seed, mortals);
}

EXPORT void shmbus_schedule_play(bool is_usual) {
  pass_to(0);
  run.phase = OVER;
  for (int32_t id = 0; is_usual && id < run.count; id++) usual_steps[id] = run.actors[id].steps;
}

/* Lets each actor, dead or not, run out and close its handles. */
EXPORT void shmbus_schedule_dismiss(void) {
  for (int32_t id = 0; id < run.count; id++) pass_to(id);
}

/* An actor's calls, in order: enter once, then ready, finish and rest for each run. */
EXPORT void shmbus_schedule_enter(int32_t id) { me = id, await_turn(); }
EXPORT void shmbus_schedule_ready(void) {
  if (me + 1 == run.count) run.phase = EXPLORING, shmbus_step_hook = on_step;
  pass_to(run.phase == EXPLORING ? choose() : me + 1);
}
EXPORT void shmbus_schedule_finish(void) {
  if (run.phase != OVER) depart(FINISHED);
}
EXPORT void shmbus_schedule_rest(void) { pass_to(HOST); }

EXPORT void shmbus_schedule_step(void) { STEP(STEP_READ); }
EXPORT bool shmbus_schedule_idle(double ms) { return wait_as(IDLE, ms); }
EXPORT bool shmbus_schedule_poll(double ms) { return wait_as(POLLING, ms); }
EXPORT void shmbus_schedule_rang(void) { wake_all(POLLING); }

EXPORT bool shmbus_schedule_sleep(uint32_t *word, uint32_t expected, double ms) {
  if (LOAD(word) != expected) return true;
  if (me != HOST) run.actors[me].word = word, run.actors[me].expected = expected;
  return wait_as(ASLEEP, ms);
}

/* Each handle maps the region elsewhere, so a word is known by its place in a page and by having changed. */
EXPORT void shmbus_schedule_woke(uint32_t *word) {
  for (actor *a = run.actors; run.phase == EXPLORING && a < run.actors + run.count; a++) {
    bool is_same = (((uintptr_t)a->word ^ (uintptr_t)word) & 4095) == 0;
    if (a->state == ASLEEP && is_same && *a->word != a->expected) a->state = RUNNABLE;
  }
}

EXPORT void shmbus_schedule_own(int32_t fd, bool is_open) {
  if (me != HOST && fd >= 0 && fd < MAX_FDS) run.actors[me].fds[fd] = is_open;
}

/* Each reading takes a microsecond, so that a loop which spins on the clock ends. */
EXPORT double shmbus_schedule_now(void) { return run.now_ms += 0.001; }
EXPORT bool shmbus_schedule_is_over(void) { return run.phase == OVER; }
EXPORT bool shmbus_schedule_is_gone(int32_t id) { return run.actors[id].state >= FINISHED; }
EXPORT bool shmbus_schedule_is_dead(int32_t id) { return run.actors[id].state == DEAD; }
EXPORT int32_t shmbus_schedule_steps(void) { return run.steps; }
EXPORT int32_t shmbus_schedule_overslept(void) { return run.overslept; }
EXPORT uint32_t shmbus_schedule_trace(void) { return run.trace; }
