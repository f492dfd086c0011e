// shmbus beside everything else that a Bun user could reach for, wins and losses alike.
import { crossbar, photon, type WaitStrategy } from "../src/index.ts";
import { asyncRoundTrip, link, Message, singleStream, spinningRoundTrip } from "./photon.ts";
import {
  floorRoundTrip,
  floorStream,
  ipcRoundTrip,
  ipcStream,
  type Link,
  postMessageStream,
  socketLink,
  socketRoundTrip,
} from "./support/baselines.ts";
import { duel, type Outcome, type Stage, type Variant } from "./support/duel.ts";
import { type Benchmarks, check, type Figure, median, rate, ratio, spread, time, times } from "./support/figures.ts";
import { now } from "./support/floor.ts";
import { postMessageRoundTrip, sharedRingVariant } from "./support/threads.ts";

export const latency = async (stage: Stage) => ({
  "C floor": floorRoundTrip(stage),
  "shmbus, spinning": spinningRoundTrip(stage, "spin", true),
  "SharedArrayBuffer, threads": sharedRingVariant(stage, "echo"),
  "shmbus, await recv()": asyncRoundTrip(stage),
  "Unix socket": socketRoundTrip(stage, await socketLink(stage)),
  "postMessage, threads": postMessageRoundTrip(stage),
  "Bun.spawn IPC": ipcRoundTrip(stage),
});

/** Side 1 writes each 24-byte message to every link. */
function socketStream({ side }: Stage<unknown>, links: Link[], count: number): Variant {
  const message = new Uint8Array(24);
  const send = async (count: number): Promise<void> => {
    for (let i = 0; i < count; i++) for (const link of links) link.write(message);
    for (const link of links) await link.flushed();
  };
  const receive = (count: number): Promise<void> =>
    new Promise((resolve) => {
      let left = count * links.length * message.length;
      for (const link of links) {
        link.onData = ({ length }) => {
          left -= length;
          check(left >= 0, "socket length");
          if (left === 0) resolve();
        };
      }
    });
  return { count, run: side === 0 ? receive : send };
}

export const throughput = async (stage: Stage) => ({
  "C floor, fenced": floorStream(stage),
  shmbus: singleStream(stage),
  "SharedArrayBuffer, threads": sharedRingVariant(stage, "stream"),
  "postMessage, threads": postMessageStream(stage),
  "Unix socket": socketStream(stage, [await socketLink(stage)], 5000),
  "Bun.spawn IPC": ipcStream(stage),
});

const INTERVAL_NS = 100_000;

/** Side 1 sends on a schedule, and each delay counts from when its message was due, so a stall hides nothing. */
function offered(
  { side }: Stage,
  send: (due: number) => void,
  receive: (count: number, take: (due: number) => void) => unknown,
): Variant {
  const offer = (count: number): void => {
    for (let [i, due] = [0, now() + INTERVAL_NS]; i < count; i++, due += INTERVAL_NS) {
      while (now() < due);
      send(due);
    }
  };
  return {
    count: 200,
    run: side === 1 ? offer : (count, samples) => receive(count, (due) => samples.push(now() - due)),
  };
}

export async function fixedRate(stage: Stage) {
  const ours = (call: "recv" | "recvSync", strategy: WaitStrategy): Variant => {
    const { publisher, subscriber } = link(stage, `${call}-${strategy}`);
    const wait = { strategy };
    const receive = async (count: number, take: (due: number) => void): Promise<void> => {
      for (let i = 0; i < count; i++)
        take((call === "recv" ? await subscriber.recv(wait) : subscriber.recvSync(wait)).a);
    };
    return offered(stage, (a) => publisher.publish({ a, b: 1, c: 2 }), receive);
  };
  const socket = await socketLink(stage);
  const fromSocket = (count: number, take: (due: number) => void): Promise<void> =>
    new Promise((resolve) => {
      let left = count;
      socket.onData = (bytes) => {
        check(bytes.length % 24 === 0, "socket framing");
        for (let at = 0; at < bytes.length; at += 24, left--) take((bytes as Buffer).readDoubleLE(at));
        if (left === 0) resolve();
      };
    });
  return {
    "recvSync, spin": ours("recvSync", "spin"),
    "recvSync, adaptive": ours("recvSync", "adaptive"),
    "recvSync, sleep": ours("recvSync", "sleep"),
    "await recv, adaptive": ours("recv", "adaptive"),
    "await recv, sleep": ours("recv", "sleep"),
    "Unix socket": offered(stage, (due) => socket.write(new Uint8Array(Float64Array.of(due, 1, 2).buffer)), fromSocket),
  };
}

export async function sized(stage: Stage<number>) {
  const { side, args: size } = stage;
  const bus = crossbar.bus("sizes", { blockSize: Math.max(size, 64), blockCount: 8, ringDepth: 2 });
  const publisher = bus.publisher();
  const topic = publisher.register(`to/${1 - side}`);
  const stream = bus.subscriber().subscribe(`to/${side}`);
  const count = Math.max(Math.min(Math.floor(2 ** 22 / size), 200), 2);
  const payload = new Uint8Array(size);
  const trip = (count: number, send: (mark: number) => void): Variant => ({
    count,
    async run(count, samples) {
      for (let i = 0; i < count; i++) {
        const start = now();
        if (side === 0) send(i);
        using sample = await stream.recv();
        check(sample.bytes.length === size && sample.bytes[size - 1] === i, "a sample");
        if (side === 0) samples.push(now() - start);
        else send(i);
      }
    },
  });
  return {
    loaned: trip(200, (mark) => {
      const loan = publisher.loan(topic, size);
      loan.bytes[size - 1] = mark;
      loan.publish();
    }),
    copied: trip(count, (mark) => {
      payload[size - 1] = mark;
      publisher.publish(topic, payload);
    }),
    socket: socketRoundTrip(stage, await socketLink(stage), size, count),
  };
}

export async function fanOut(stage: Stage<number>) {
  const { side, args: audience } = stage;
  const channel = photon.channel("fan", Message, { bounded: true });
  const subscribers = Array.from({ length: side === 0 ? audience : 0 }, () => channel.subscribe());
  const publisher = side === 1 ? channel.publisher() : undefined;
  const links: Link[] = [];
  while (links.length < audience) links.push(await socketLink(stage, `socket-${links.length}`));
  const value = { a: 0.5, b: 1.5, c: 2.5 };
  const run = (count: number): void => {
    for (let i = 0; i < count; i++) {
      value.a = i + 0.5;
      publisher?.sendSync(value);
      for (const subscriber of subscribers) {
        while (!subscriber.tryRecvInto(value));
        check(value.a === i + 0.5, "fan-out");
      }
    }
  };
  return {
    ours: { count: Math.ceil(256_000 / audience), run },
    socket: socketStream(stage, links, Math.ceil(4000 / audience)),
  };
}

function against(ours: Outcome, name: string, base: Outcome, format = time): Partial<Figure> {
  const factor = ratio(base.ns, ours.ns);
  const result = factor >= 1 ? `${times(factor)} as fast` : `${times(1 / factor)} slower`;
  return { baseline: `${name} ${format(median(base.ns))}`, result };
}

const byteText = (size: number): string =>
  size < 1024 ? `${size} B` : size < 2 ** 20 ? `${size / 1024} KiB` : `${size / 2 ** 20} MiB`;

export const benchmarks: Benchmarks = {
  async "survey/latency"() {
    return Object.entries(await duel(import.meta.path, latency)).map(([name, { ns, samples }]) => ({
      measure: `round trip of 24 bytes: ${name}`,
      ours: samples.length > 0 ? spread(samples) : `${time(median(ns))} (mean)`,
      data: { [name]: median(ns) },
    }));
  },
  async "survey/throughput"() {
    return Object.entries(await duel(import.meta.path, throughput, { rounds: 20 })).map(([name, { ns }]) => ({
      measure: `stream of 24-byte messages: ${name}`,
      ours: rate(median(ns)),
      data: { [name]: median(ns) },
    }));
  },
  async "survey/fixed-rate"() {
    return Object.entries(await duel(import.meta.path, fixedRate, { rounds: 50 })).map(
      ([name, { samples, cpuNs }]) => ({
        measure: `one way at 10,000 a second: ${name}`,
        ours: spread(samples),
        result: `${time(median(cpuNs))} of the reader's CPU each`,
      }),
    );
  },
  async "survey/sizes"() {
    const figures: Figure[] = [];
    for (const size of [8, 1024, 2 ** 16, 2 ** 20, 2 ** 24]) {
      const { loaned, copied, socket } = await duel(import.meta.path, sized, { args: size, rounds: 15 });
      const ours = `${time(median(loaned.ns))} loaned, ${time(median(copied.ns))} copied in`;
      figures.push({
        measure: `crossbar await round trip of ${byteText(size)}`,
        ours,
        ...against(copied, "Unix socket", socket),
      });
    }
    return figures;
  },
  async "survey/subscribers"() {
    const figures: Figure[] = [];
    for (const audience of [1, 8, 64]) {
      const { ours, socket } = await duel(import.meta.path, fanOut, { args: audience, rounds: 15 });
      const measure = `photon lossless stream to ${audience} in one other process`;
      figures.push({ measure, ours: rate(median(ours.ns)), ...against(ours, "a socket each", socket, rate) });
    }
    return figures;
  },
};
