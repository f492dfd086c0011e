/* Single atomic operations, for the protocols in TypeScript. Read-modify-writes return the old value. */
#include "shmbus.h"

EXPORT int32_t shmbus_load32(int32_t *at) { return LOAD(at); }
EXPORT void shmbus_store32(int32_t *at, int32_t value) { STORE(at, value); }
EXPORT bool shmbus_cas32(int32_t *at, int32_t expected, int32_t value) { return CAS(at, &expected, value); }
EXPORT int32_t shmbus_add32(int32_t *at, int32_t value) { return FETCH_ADD(at, value); }
EXPORT int32_t shmbus_or32(int32_t *at, int32_t bits) { return FETCH_OR(at, bits); }
EXPORT int32_t shmbus_and32(int32_t *at, int32_t bits) { return FETCH_AND(at, bits); }

EXPORT double shmbus_load64(uint64_t *at) { return TO_NUMBER(LOAD(at)); }
EXPORT void shmbus_store64(uint64_t *at, double value) { STORE(at, TO_WORD(value)); }
EXPORT double shmbus_add64(uint64_t *at, double value) { return TO_NUMBER(FETCH_ADD(at, TO_WORD(value))); }
EXPORT bool shmbus_cas64(uint64_t *at, double expected, double value) {
  uint64_t word = TO_WORD(expected);
  return CAS(at, &word, TO_WORD(value));
}

EXPORT void shmbus_fence(void) { FENCE(); }
EXPORT void shmbus_fence_acquire(void) { FENCE_ACQUIRE(); }
EXPORT void shmbus_fence_release(void) { FENCE_RELEASE(); }

/* A copy that the JIT cannot move, with a step in its middle. */
EXPORT void shmbus_copy(char *to, const char *from, double length) {
  size_t done = 0, total = (size_t)length;
#ifdef SHMBUS_STEPS
  done = total / 2;
  memmove(to, from, done);
  STEP(STEP_WRITE);
#endif
  memmove(to + done, from + done, total - done);
}
