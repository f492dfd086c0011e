import { photon, records } from "../src/index.ts";
import { Message, singleStream } from "./photon.ts";
import { duel, type Stage, type Variant } from "./support/duel.ts";
import { type Benchmarks, check, faster } from "./support/figures.ts";
import type { Triple } from "./support/floor.ts";

const BATCH = 1024;
const COUNT = 200 * BATCH;

function batches({ side, meet }: Stage, name: string, options: records.Options): Variant {
  const stream = records.create(name, Message, 8 * BATCH, options);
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
      for (let row = source.pushBatch(batch); row < BATCH; row++) source.pushSync(batch[row] as Triple);
    }
  };
  return { count: COUNT, run: send };
}

/** `singleStream` on a ring that, like a record stream's, takes several producers. */
function sharedStream({ side, meet }: Stage): Variant {
  const channel = photon.channel("shared", Message, { bounded: true, multiProducer: true });
  const value = { a: 0.5, b: 1.5, c: 2.5 };
  if (side === 0) {
    const subscriber = channel.subscribe();
    meet();
    const receive = (count: number): void => {
      for (let i = 0; i < count; i++) {
        while (!subscriber.tryRecvInto(value));
        check(value.a === i + 0.5, "stream");
      }
    };
    return { count: COUNT, run: receive };
  }
  const publisher = channel.publisher();
  meet();
  const send = (count: number): void => {
    for (let i = 0; i < count; i++) {
      value.a = i + 0.5;
      publisher.sendSync(value);
    }
  };
  return { count: COUNT, run: send };
}

export const stream = (stage: Stage) => ({
  many: batches(stage, "many", {}),
  one: batches(stage, "one", { maxSources: 1 }),
  single: singleStream(stage),
  shared: sharedStream(stage),
});

export const benchmarks: Benchmarks = {
  async "records/stream"() {
    const { many, one, single, shared } = await duel(import.meta.path, stream, { rounds: 30 });
    return [
      faster("records, batches of 1,024", many.ns, "photon, one message a call", single.ns, 1),
      faster("the same", many.ns, "photon with multiProducer", shared.ns, 1),
      faster("the same, with maxSources: 1", one.ns, "photon, one message a call", single.ns, 1),
    ];
  },
};
