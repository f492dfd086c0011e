import { type Infer, nowNs, photon, ShmError } from "shmbus";
import { type Report, Tick } from "./shared.ts";

const [name, style] = process.argv.slice(2) as [string, string];
using channel = photon.open(name, Tick);
const subscriber = channel.subscribe();

let latencies: number[] = [];
let last = { number: 0, publisher: 0 };
let [lost, reportedMs, reportedTotal] = [0, 0, 0];

function report(): void {
  const sorted = Float64Array.from(latencies).sort();
  const total = subscriber.totalReceived;
  const perSecond = ((total - reportedTotal) * 1000) / (performance.now() - reportedMs);
  const [p50Ns = 0, p99Ns = 0] = [0.5, 0.99].map((fraction) => sorted[Math.floor(fraction * sorted.length)]);
  console.log(JSON.stringify({ perSecond, p50Ns, p99Ns, lost, total, publisher: last.publisher } satisfies Report));
  [latencies, reportedMs, reportedTotal] = [[], performance.now(), total];
}

function take(tick: Infer<typeof Tick>): void {
  lost += Math.abs(tick.number - last.number - 1);
  last = tick;
  reportedMs ||= performance.now();
  if (tick.number % 64 !== 0) return;
  latencies.push(Number(nowNs() - tick.sentNs));
  if (performance.now() - reportedMs >= 1000) report();
}

try {
  while (style === "blocking") take(subscriber.recvSync());
  for (; ; await Bun.sleep(1)) subscriber.recvBatch(channel.capacity).forEach(take);
} catch (error) {
  if (!(error instanceof ShmError && error.code === "ENDED")) throw error;
  report();
}
