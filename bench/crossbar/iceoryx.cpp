// One side of a spinning round trip on iceoryx: loan, write 8 bytes, publish, take, read them, release.
// Usage: iceoryx SIDE. Each line of input is a number of round trips; each line of output, their nanoseconds.
#include <chrono>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <sched.h>
#include <thread>

#include "iceoryx_hoofs/log/logmanager.hpp"
#include "iceoryx_posh/popo/untyped_publisher.hpp"
#include "iceoryx_posh/popo/untyped_subscriber.hpp"
#include "iceoryx_posh/runtime/posh_runtime.hpp"

static void send(iox::popo::UntypedPublisher &publisher, uint64_t value) {
  auto loan = publisher.loan(64);
  if (loan.has_error()) std::abort();
  *static_cast<uint64_t *>(loan.value()) = value;
  publisher.publish(loan.value());
}

static uint64_t receive(iox::popo::UntypedSubscriber &subscriber) {
  for (;;) {
    auto sample = subscriber.take();
    if (sample.has_error()) continue;
    uint64_t value = *static_cast<const uint64_t *>(sample.value());
    subscriber.release(sample.value());
    return value;
  }
}

int main(int, char **arguments) {
  const bool pings = arguments[1][0] == '0';
  const iox::capro::ServiceDescription ping{"shmbus", "bench", "ping"}, pong{"shmbus", "bench", "pong"};
  iox::log::LogManager::GetLogManager().SetDefaultLogLevel(iox::log::LogLevel::kOff, iox::log::LogLevelOutput::kHideLogLevel);
  if (pings) iox::runtime::PoshRuntime::initRuntime("shmbus-bench-0");
  else iox::runtime::PoshRuntime::initRuntime("shmbus-bench-1");
  iox::popo::UntypedPublisher publisher(pings ? ping : pong);
  iox::popo::UntypedSubscriber subscriber(pings ? pong : ping);
  while (!publisher.hasSubscribers()) std::this_thread::sleep_for(std::chrono::milliseconds(1));

  cpu_set_t cores;
  CPU_ZERO(&cores);
  CPU_SET((pings ? 0 : 1) % std::thread::hardware_concurrency(), &cores);
  sched_setaffinity(0, sizeof cores, &cores);

  for (unsigned long count; std::scanf("%lu", &count) == 1;) {
    std::chrono::steady_clock::time_point start;
    // The first round trip is not timed: it waits for the other side to start.
    for (uint64_t i = 0; i <= count; i++) {
      if (i == 1) start = std::chrono::steady_clock::now();
      if (pings) send(publisher, i);
      if (receive(subscriber) != i) return 1;
      if (!pings) send(publisher, i);
    }
    std::printf("%.0f\n", std::chrono::duration<double, std::nano>(std::chrono::steady_clock::now() - start).count());
    std::fflush(stdout);
  }
}
