import { records } from "../src/index.ts";
import { Message, singleStream } from "./photon.ts";
import { duel, type Stage, type Variant } from "./support/duel.ts";
import { type Benchmarks, check, faster } from "./support/figures.ts";
import type { Triple } from "./support/floor.ts";

const BATCH = 1024;
const COUNT = 200 * BATCH;

function batches({ side, meet }: Stage): Variant {
  const stream = records.create("batches", Message, 8 * BATCH);
  if (side === 0) {
    const subscription = stream.sink.subscribe();
    meet();
    const receive = (count: number): void => {
      for (let received = 0; received < count; ) {
        const { length, columns } = subscription.recvSync();
        for (let row = 0; row < length; row++) check(columns.a[row] === received++ + 0.5, "column");
      }
    };
    return { count: COUNT, run: receive };
  }
  const source = stream.source();
  const batch = Array.from({ length: BATCH }, (): Triple => ({ a: 0.5, b: 1.5, c: 2.5 }));
  meet();
  const send = (count: number): void => {
    for (let sent = 0; sent < count; sent += BATCH) {
      for (let row = 0; row < BATCH; row++) (batch[row] as Triple).a = sent + row + 0.5;
      for (let done = source.pushBatch(batch); done < BATCH; done += source.pushBatch(batch.slice(done))) {
        source.pushSync(batch[done++] as Triple);
      }
    }
  };
  return { count: COUNT, run: send };
}

export const stream = (stage: Stage) => ({ ours: batches(stage), single: singleStream(stage) });

export const benchmarks: Benchmarks = {
  async "records/stream"() {
    const { ours, single } = await duel(import.meta.path, stream, { rounds: 30 });
    return [faster("records, batches of 1,024", ours.ns, "photon, one message a call", single.ns, 1)];
  },
};
