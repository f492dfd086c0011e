/* A user of shmbus_photon.h that the tests steer: one command a line in, one JSON object a line out.
 * Commands given as arguments run without replies instead, and must succeed. Valid as C and as C++.
 * A message is u32 words: its source, its number, and then words that follow from those two. */
static void step(void);
static int tick_ms = 100;
#define SHMBUS_STEP() step()
#define SHMBUS_TICK_MS tick_ms
#include "shmbus_photon.h"

#include <poll.h>
#include <signal.h>
#include <sys/wait.h>

enum { SOURCES = 64, MAX_WORDS = 1024, UNTOUCHED = 0x5a };

static shmbus_photon handles[2], *h = handles;
static uint32_t message[MAX_WORDS], next_of[SOURCES];
static unsigned long long done, gaps;
static int steps, trap_at, trap_signal;

static void step(void) {
  if (++steps == trap_at) raise(trap_signal);
}

static void require(bool condition, const char *what) {
  if (condition) return;
  fprintf(stderr, "peer: %s\n", what);
  exit(1);
}

static const char *word(void) {
  const char *found = strtok(NULL, " \n");
  require(found != NULL, "too few arguments");
  return found;
}

static int number(void) { return atoi(word()); }

/* Hex, so that any text is one word. "-" is null. */
static const char *text(char *to) {
  const char *hex = word();
  size_t length = 0;
  if (*hex == '-') return NULL;
  for (unsigned byte; sscanf(hex + 2 * length, "%2x", &byte) == 1;) to[length++] = (char)byte;
  to[length] = 0;
  return to;
}

static size_t size(void) { return shmbus_photon_message_size(h); }
static uint32_t filler(size_t i) { return message[1] * 31 + message[0] + (uint32_t)i; }

static int open_handle(void) {
  static char name[1024], type[1024], dir[8192];
  shmbus_photon_options options;
  memset(&options, 0, sizeof options);
  bool publishes = strcmp(word(), "publisher") == 0;
  const char *its_name = text(name), *its_type = text(type);
  options.dir = text(dir);
  options.from = (shmbus_from)number();
  options.wait_ms = number();
  options.observer = number();
  options.fail_on_publisher_loss = number();
  options.spin = number();
  options.always_fence = number();
  return (publishes ? shmbus_photon_open_publisher : shmbus_photon_open_subscriber)(h, its_name, its_type, &options);
}

static bool is_readable(int timeout_ms) {
  struct pollfd entry = {shmbus_photon_fd(h), POLLIN, 0};
  require(entry.fd >= 0, "no descriptor");
  return poll(&entry, 1, timeout_ms) == 1;
}

/* `how` is "try", "wait" or "poll". */
static int send_one(const char *how, int timeout_ms) {
  if (strcmp(how, "wait") == 0) return shmbus_photon_publish(h, message, size(), timeout_ms);
  int result;
  do result = shmbus_photon_try_publish(h, message, size());
  while (result == SHMBUS_FULL && strcmp(how, "poll") == 0 && is_readable(timeout_ms));
  return result;
}

static int send_many(void) {
  const char *how = word();
  int source = number(), first = number(), count = number(), timeout_ms = number();
  for (; done < (unsigned)count; done++) {
    message[0] = (uint32_t)source, message[1] = (uint32_t)first + (uint32_t)done;
    for (size_t i = 2; i < size() / 4; i++) message[i] = filler(i);
    int result = send_one(how, timeout_ms);
    if (result != SHMBUS_OK) return result;
  }
  return SHMBUS_OK;
}

/* `how` may also be "latest" or "try-latest". */
static int receive_one(const char *how, int timeout_ms) {
  if (strcmp(how, "wait") == 0) return shmbus_photon_recv(h, message, size(), timeout_ms);
  if (strcmp(how, "latest") == 0) return shmbus_photon_latest(h, message, size(), timeout_ms);
  if (strcmp(how, "try-latest") == 0) return shmbus_photon_try_latest(h, message, size());
  int result;
  do result = shmbus_photon_try_recv(h, message, size());
  while (result == SHMBUS_EMPTY && strcmp(how, "poll") == 0 && is_readable(timeout_ms));
  return result;
}

/* Exits on a torn, repeated or reordered message. `gaps` counts the numbers that each source has left out. */
static int receive_many(void) {
  const char *how = word();
  int count = number(), timeout_ms = number();
  for (; done < (unsigned)count; done++) {
    memset(message, UNTOUCHED, size());
    int result = receive_one(how, timeout_ms);
    for (size_t i = 0; result != SHMBUS_OK && i < size(); i++)
      require(((uint8_t *)message)[i] == UNTOUCHED, "a failed receive wrote to the value");
    if (result != SHMBUS_OK) return result;
    for (size_t i = 2; i < size() / 4; i++) require(message[i] == filler(i), "a torn message");
    require(message[0] < SOURCES && message[1] >= next_of[message[0]], "a message out of order");
    gaps += message[1] - next_of[message[0]];
    next_of[message[0]] = message[1] + 1;
  }
  return SHMBUS_OK;
}

/* From the first handle to the second, until the stream ends. */
static int echo(void) {
  const char *how = word();
  int result;
  while ((result = receive_one(how, SHMBUS_FOREVER)) == SHMBUS_OK &&
         (result = shmbus_photon_try_publish(&handles[1], message, size())) == SHMBUS_OK)
    done++;
  return result;
}

static int close_in_child(void) {
  pid_t child = fork();
  if (child == 0) shmbus_photon_close(h), _exit(0);
  require(waitpid(child, NULL, 0) == child, "no child");
  return SHMBUS_OK;
}

static int count_descriptors(void) {
  int count = 0;
  for (int fd = 0; fd < 256; fd++) count += fcntl(fd, F_GETFD) >= 0;
  return count;
}

static int run(char *line) {
  const char *command = strtok(line, " \n");
  done = 0;
#define IS(name) (strcmp(command, name) == 0)
  if (IS("open")) return open_handle();
  if (IS("close")) return shmbus_photon_close(h), SHMBUS_OK;
  if (IS("close-in-child")) return close_in_child();
  if (IS("use")) return h = &handles[number()], SHMBUS_OK;
  if (IS("send")) return send_many();
  if (IS("send-size")) return shmbus_photon_try_publish(h, message, (size_t)number());
  if (IS("receive")) return receive_many();
  if (IS("echo")) return echo();
  if (IS("end")) return shmbus_photon_end(h);
  if (IS("count")) return shmbus_photon_subscriber_count(h);
  if (IS("readable")) return is_readable(number());
  if (IS("descriptors")) return count_descriptors();
  if (IS("tick")) return tick_ms = number(), SHMBUS_OK;
  if (IS("audience")) {
    int count = number();
    return shmbus_photon_wait_for_subscribers(h, count, number());
  }
  require(IS("trap"), "no such command");
  steps = 0, trap_at = number(), trap_signal = number();
  return SHMBUS_OK;
}

static void reply(int result) {
  printf("{\"code\":\"%s\",\"result\":%d,\"text\":\"", shmbus_code_name(result < 0 ? result : 0), result);
  for (const char *at = result < 0 ? shmbus_photon_error(h, result) : ""; *at; at++)
    printf((uint8_t)*at < ' ' || *at == '"' || *at == '\\' ? "\\u%04x" : "%c", *at);
  printf("\",\"done\":%llu,\"gaps\":%llu,\"n\":%u,\"sequence\":%llu,\"lagged\":%llu,\"skipped\":%llu}\n", done, gaps,
         message[1], (unsigned long long)shmbus_photon_sequence(h), (unsigned long long)shmbus_photon_lagged(h),
         (unsigned long long)shmbus_photon_skipped(h));
  fflush(stdout);
}

int main(int count, char **arguments) {
  static char line[20000];
  for (int i = 1; i < count; i++) {
    int result = run(arguments[i]);
    require(result >= 0, shmbus_photon_error(h, result));
  }
  if (count > 1) return printf("%d\n", steps) < 0;
  while (fgets(line, sizeof line, stdin)) reply(run(line));
  shmbus_photon_close(&handles[0]), shmbus_photon_close(&handles[1]);
  return 0;
}
