#include "shmbus.h"

/* Copies into the middle of a JavaScript view. A subarray for each frame would cost more than the frame. */
EXPORT void shmbus_copy_at(char *to, double offset, const char *from, double length) {
  if (length > 0) memmove(to + (size_t)offset, from, (size_t)length);
}
