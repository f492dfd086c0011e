// An ordinary publisher: nothing here knows of the other machine.
import { COUNT, openBus, Reading } from "./shared.ts";

using bus = openBus();
const publisher = bus.publisher();
const topic = publisher.registerTyped("/boiler/temperature", Reading, { reliable: true });
await publisher.waitForSubscribers(topic, 1);
for (let number = 1; number <= COUNT; number++) {
  await publisher.send(topic, { number, celsius: 80 + 5 * Math.sin(number / 100) });
  if (number % 2 === 0) await Bun.sleep(1);
}
publisher.end(topic);
