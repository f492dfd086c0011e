// Baselines between side 0 and a Worker of its own, which runs on side 1's core while that side sleeps.
import type { Stage, Variant } from "./duel.ts";
import { check } from "./figures.ts";
import { now } from "./floor.ts";
import { SharedRing } from "./shared-ring.ts";

function withWorker({ side }: Stage<unknown>, count: number, make: (worker: Worker) => Variant["run"]): Variant {
  return { count, run: side === 0 ? make(new Worker(`${import.meta.dir}/poster.ts`)) : () => {} };
}

export function postMessageRoundTrip(stage: Stage<unknown>): Variant {
  const ping = (worker: Worker) => async (count: number, samples: number[]) => {
    for (let a = 0; a < count; a++) {
      const start = now();
      const reply = new Promise<MessageEvent>((resolve) => {
        worker.onmessage = resolve;
      });
      worker.postMessage({ a, b: 1, c: 2 });
      check((await reply).data.a === a, "postMessage");
      samples.push(now() - start);
    }
  };
  return withWorker(stage, 200, ping);
}

export function sharedRingVariant(stage: Stage<unknown>, order: "echo" | "stream"): Variant {
  return withWorker(stage, order === "echo" ? 5000 : 100_000, (worker) => {
    const buffers = [0, 1].map(() => new SharedArrayBuffer(SharedRing.bytes));
    const [out, back] = buffers.map((buffer) => new SharedRing(buffer)) as [SharedRing, SharedRing];
    const value = { a: 0.5, b: 1, c: 2 };
    worker.postMessage({ order: "rings", buffers });
    return (count, samples) => {
      worker.postMessage({ order, count });
      for (let i = 0; i < count; i++) {
        const start = order === "echo" ? now() : 0;
        value.a = i + 0.5;
        if (order === "echo") out.put(value);
        back.get(value);
        check(value.a === i + 0.5, "the shared ring");
        if (order === "echo") samples.push(now() - start);
      }
    };
  });
}
