/* The C side of bench/client.ts. It is loaded into the second process, which then spends each batch in here. */
#include "shmbus_photon.h"

typedef struct {
  double a, b, c;
} message;

static shmbus_photon in, out;

int echo_open(const char *from, const char *to, const char *type_id) {
  shmbus_photon_options options = {.wait_ms = 10000};
  int result = shmbus_photon_open_subscriber(&in, from, type_id, &options);
  return result < 0 ? result : shmbus_photon_open_publisher(&out, to, type_id, &options);
}

int echo_run(int count) {
  int result = SHMBUS_OK;
  for (message value; count > 0 && result == SHMBUS_OK; count--) {
    while ((result = shmbus_photon_try_recv(&in, &value, sizeof value)) == SHMBUS_EMPTY) continue;
    if (result == SHMBUS_OK) result = shmbus_photon_try_publish(&out, &value, sizeof value);
  }
  return result;
}
