// A hop is loan, write 8 bytes, publish, receive, read them, release.
import { crossbar } from "../../src/index.ts";
import type { Stage, Variant } from "../support/duel.ts";
import { check } from "../support/figures.ts";

export interface Ends {
  readonly publisher: crossbar.Publisher;
  readonly topic: crossbar.Topic;
  readonly stream: crossbar.Stream;
}

/** Writes a number below 2^32 as 8 bytes. Byte by byte, because a DataView for each message would cost more. */
export function write(bytes: Uint8Array, at: number, value: number): void {
  bytes[at] = bytes[at + 4] = value;
  bytes[at + 1] = bytes[at + 5] = value >> 8;
  bytes[at + 2] = bytes[at + 6] = value >> 16;
  bytes[at + 3] = bytes[at + 7] = value >> 24;
}

function word(bytes: Uint8Array, at: number): number {
  const low = (bytes[at] as number) | ((bytes[at + 1] as number) << 8);
  return low | ((bytes[at + 2] as number) << 16) | ((bytes[at + 3] as number) << 24);
}

export function read(bytes: Uint8Array, at: number): number {
  const value = word(bytes, at);
  return value === word(bytes, at + 4) ? value : -1;
}

export function send({ publisher, topic }: Ends, size: number, value: number): void {
  const loan = publisher.loan(topic, size);
  write(loan.bytes, 0, value);
  loan.publish();
}

/** Spins. */
export function receive({ stream }: Ends): number {
  let sample: crossbar.Sample | undefined;
  do sample = stream.tryRecv();
  while (sample === undefined);
  const value = read(sample.bytes, 0);
  sample.release();
  return value;
}

/** One topic each way. */
export function link({ side, meet }: Stage<unknown>, name: string, options?: crossbar.TopicOptions): Ends {
  const bus = crossbar.bus(name);
  const publisher = bus.publisher();
  const topic = publisher.register(`to-${1 - side}`, options);
  const stream = bus.subscriber().subscribe(`to-${side}`);
  meet();
  return { publisher, topic, stream };
}

export function spinningRoundTrip(stage: Stage<unknown>, name: string, size = 64): Variant {
  const ends = link(stage, name);
  const ping = (count: number): void => {
    for (let i = 0; i < count; i++) {
      send(ends, size, i);
      check(receive(ends) === i, "round trip");
    }
  };
  const pong = (count: number): void => {
    for (let i = 0; i < count; i++) send(ends, size, receive(ends));
  };
  return { count: 5000, run: stage.side === 0 ? ping : pong };
}

/** Hops in one thread. The bus's other topics have each had one message. */
export function hops(
  name: string,
  config: crossbar.Config,
  otherTopics = 0,
  pattern = "busy",
): (count: number) => void {
  const bus = crossbar.bus(name, config);
  const publisher = bus.publisher();
  for (let other = 0; other < otherTopics; other++) {
    publisher.publish(publisher.register(`quiet-${other}`), new Uint8Array(8));
  }
  const ends = { publisher, topic: publisher.register("busy"), stream: bus.subscriber().subscribe(pattern) };
  return (count) => {
    for (let i = 0; i < count; i++) {
      send(ends, 64, i);
      check(receive(ends) === i, "hop");
    }
  };
}
