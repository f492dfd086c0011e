import { photon, rings } from "../src/index.ts";
import { Message } from "./photon.ts";
import { atMost, type Benchmarks, check, type Figure, median, time } from "./support/figures.ts";
import { now, type Triple } from "./support/floor.ts";
import { inFolder, interleave } from "./support/solo.ts";

type Loop = (count: number) => void;
const message = (): Triple => ({ a: 0.5, b: 1.5, c: 2.5 });

function photonHop(dir: string): Loop {
  const channel = photon.channel("photon", Message, { dir });
  const [publisher, subscriber, sent] = [channel.publisher(), channel.subscribe(), message()];
  return (count) => {
    for (let i = 0; i < count; i++) {
      sent.a = i + 0.5;
      publisher.publish(sent);
      check(subscriber.tryRecv()?.a === sent.a, "photon");
    }
  };
}

function multicastHop(dir: string): Loop {
  const [buffer, sent] = [new rings.MulticastBuffer("multicast", Message, 1024, 1, { dir }), message()];
  return (count) => {
    for (let i = 0; i < count; i++) {
      sent.a = i + 0.5;
      buffer.publish(sent);
      check(buffer.consume(0)?.a === sent.a, "multicast");
    }
  };
}

function spmsHop(dir: string): Loop {
  const ring = new rings.SpmsRing("spms", Message, 1024, { dir });
  const [token, sent] = [ring.subscribe(), message()];
  return (count) => {
    for (let i = 0; i < count; i++) {
      sent.a = i + 0.5;
      ring.publish(sent);
      check(ring.readNext(token)?.a === sent.a, "SPMS");
    }
  };
}

/** Fills the buffer, then empties it, timing the two apart. */
function halves(dir: string): { publish: number[]; consume: number[] } {
  const [buffer, sent] = [new rings.MulticastBuffer("halves", Message, 1024, 1, { dir }), message()];
  const [publish, consume] = [[] as number[], [] as number[]];
  for (let round = 0; round < 5000; round++) {
    const start = now();
    for (let i = 0; i < 1024; i++) {
      sent.a = i + 0.5;
      buffer.publish(sent);
    }
    const filled = now();
    for (let i = 0; i < 1024; i++) check(buffer.consume(0)?.a === i + 0.5, "multicast halves");
    consume.push((now() - filled) / 1024);
    publish.push((filled - start) / 1024);
  }
  return { publish, consume };
}

function under(measure: string, ns: number[], limit: number): Figure {
  return { measure, ours: time(median(ns)), target: `< ${limit} ns (LaminarDB's own)`, met: median(ns) < limit };
}

export const benchmarks: Benchmarks = {
  "rings/multicast": () =>
    inFolder(async (dir) => {
      const { ours, base } = await interleave({ ours: multicastHop(dir), base: photonHop(dir) });
      const { publish, consume } = halves(dir);
      return [
        atMost("MulticastBuffer publish + consume", ours, "photon publish + tryRecv", base, 1.5),
        under("MulticastBuffer publish", publish, 100),
        under("MulticastBuffer consume", consume, 50),
      ];
    }),
  "rings/spms": () =>
    inFolder(async (dir) => {
      const { ours, base } = await interleave({ ours: spmsHop(dir), base: photonHop(dir) });
      return [atMost("SpmsRing publish + readNext", ours, "photon publish + tryRecv", base, 1.5)];
    }),
};
