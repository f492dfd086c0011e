import { nowNs, photon } from "shmbus";
import { Tick } from "./shared.ts";

const INTERVAL_NS = 1000n;
const [name, seconds] = process.argv.slice(2) as [string, string];

using channel = photon.open(name, Tick);
const publisher = channel.publisher();
await publisher.waitForSubscribers(2);

// A successor carries on from where the channel stands.
const tick = { number: publisher.published, sentNs: 0n, publisher: process.pid };
for (const end = performance.now() + 1000 * Number(seconds); performance.now() < end; ) {
  const due = tick.sentNs + INTERVAL_NS;
  while (tick.sentNs < due) tick.sentNs = nowNs();
  tick.number++;
  publisher.sendSync(tick);
}
publisher.end();
