import { type Codec, f64, json, relay, struct } from "../src/index.ts";
import { ipcRoundTrip, ipcStream } from "./support/baselines.ts";
import { duel, type Stage, type Variant } from "./support/duel.ts";
import { type Benchmarks, check, faster, median, rate, time } from "./support/figures.ts";
import type { Triple } from "./support/floor.ts";

/** Side 1 sends and side 0 handles with `emit`; with `send`, side 0 keeps the time, so it is the other way round. */
function exchange({ side, meet }: Stage, handle: relay.Relay, kind: Codec<Triple>, call: "send" | "emit"): Variant {
  const handles = side === (call === "send" ? 1 : 0);
  let [handled, wanted] = [0, 0];
  let finished = (): void => {};
  const count = ({ a }: Triple): void => {
    check(a === handled++ + 0.5, "the events' order");
    if (handled === wanted) finished();
  };
  if (handles) handle.sink(kind, count);
  meet();
  const run = async (count: number): Promise<void> => {
    const first = wanted;
    wanted += count;
    if (handles) return new Promise((resolve) => (finished = resolve));
    for (let n = first; n < wanted; n++) {
      if (call === "emit") handle.emit(kind, { a: n + 0.5, b: 1.5, c: 2.5 });
      else await handle.send(kind, { a: n + 0.5, b: 1.5, c: 2.5 });
    }
  };
  return { count: call === "send" ? 2000 : 20_000, run };
}

export function requests(stage: Stage) {
  const handle = relay.open("requests");
  return {
    fixed: exchange(stage, handle, struct({ a: f64, b: f64, c: f64 }), "send"),
    text: exchange(stage, handle, json("request"), "send"),
    ipc: ipcRoundTrip(stage),
  };
}

export const events = (stage: Stage) => ({
  ours: exchange(stage, relay.open("events"), json("event"), "emit"),
  ipc: ipcStream(stage),
});

export const benchmarks: Benchmarks = {
  async "relay/send"() {
    const { fixed, text, ipc } = await duel(import.meta.path, requests, { warmUp: 20 });
    return [
      faster("relay send to a handler, both busy, JSON", text.ns, "Bun.spawn IPC", ipc.ns, 10, time),
      faster("the same, with a struct", fixed.ns, "Bun.spawn IPC", ipc.ns, 10, time),
    ];
  },
  async "relay/emit"() {
    const { ours, ipc } = await duel(import.meta.path, events, { rounds: 20 });
    const baseline = `Bun.spawn IPC ${rate(median(ipc.ns))}`;
    return [{ measure: "relay emit to a handler, JSON", ours: rate(median(ours.ns)), baseline }];
  },
};
