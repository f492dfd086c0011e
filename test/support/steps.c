/* Linked into the test build alone: counts the steps of a thread, and raises a signal before a chosen one. */
#include "../../c/shmbus.h"

#include <signal.h>
#include <unistd.h>

static _Thread_local int32_t counted_kinds, taken, trap_at, trap_signal;

/* Set while scheduler.c decides when this thread runs. */
INTERNAL _Thread_local void (*shmbus_step_hook)(int kind);

void shmbus_step(int kind) {
  if (shmbus_step_hook) shmbus_step_hook(kind);
  if (!(kind & counted_kinds) || ++taken != trap_at) return;
  int saved = errno;
  /* Sent to this thread, so that it takes no further step while the signal is on its way. */
  raise(trap_signal);
  errno = saved;
}

/* Counts steps of `kinds` from now on, and raises `signal` before step number `at`. Returns the count so far. */
EXPORT int32_t shmbus_trap(int32_t kinds, int32_t at, int32_t signal) {
  int32_t before = taken;
  counted_kinds = kinds, taken = 0, trap_at = at, trap_signal = signal;
  return before;
}
