/* Publishes made-up readings, then ends the stream. main.ts generates readings.h, and builds and starts this. */
#include "shmbus_photon.h"

#include "readings.h"

int main(void) {
  shmbus_photon channel;
  int result = shmbus_photon_open_publisher(&channel, READINGS_NAME, READINGS_TYPE_ID, NULL);

  for (uint32_t sample = 1; sample <= 100000 && result == SHMBUS_OK; sample++) {
    readings_message reading = {
        .sensor = "imu-1", .sample = sample, .celsius = 20 + (float)sample / 50000, .acceleration = {0, 0, 9.81f}};
    result = shmbus_photon_publish(&channel, &reading, sizeof reading, SHMBUS_FOREVER);
  }
  if (result == SHMBUS_OK) result = shmbus_photon_end(&channel);

  if (result != SHMBUS_OK) fprintf(stderr, "sensor: %s\n", shmbus_photon_error(&channel, result));
  shmbus_photon_close(&channel);
  return result != SHMBUS_OK;
}
