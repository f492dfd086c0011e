/* Which sources this library was made from; ffi/stamp.ts says how the stamp is computed. */
#include "shmbus.h"

#if defined(SHMBUS_STEPS)
#undef SHMBUS_STAMP
#define SHMBUS_STAMP "test"
#elif !defined(SHMBUS_STAMP)
#define SHMBUS_STAMP "none"
#endif

EXPORT const char *shmbus_stamp(void) { return SHMBUS_STAMP; }
