// One of the two programs. Side 0 keeps the time and sends; side 1 checks, and then answers or grants more.
import { jetstream, jetstreamManager } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import { crossbar } from "../../src/index.ts";
import { check, median } from "../support/figures.ts";

export interface Job {
  readonly url: string;
  readonly dir: string;
  readonly reliable: boolean;
  readonly size: number;
  /** Messages between the sender and the receiver's check, in both variants. 1 measures round trips. */
  readonly depth: number;
  readonly count: number;
  readonly rounds: number;
}

/** Nanoseconds for each message or round trip, round by round. */
export type Outcome = Record<"ours" | "bare", number[]>;

type Receive = (bytes: Uint8Array) => void;
type Send = (bytes: Uint8Array) => Promise<unknown> | undefined;

const WARM_UP = 5;
const side = Number(process.argv[2]);
const job: Job = JSON.parse(process.argv[3] as string);
const isTrip = job.depth === 1;
const [sends, receives] = [isTrip || side === 0, isTrip || side === 1];

async function overBridge(receive: Receive): Promise<Send> {
  const location = { dir: `${job.dir}/${side}` };
  const subscriber = await crossbar.Subscriber.waitAndConnect("bench", location);
  if (receives) subscriber.subscribe(`/to/${side}`).onMessage(({ bytes }) => receive(bytes));
  if (!sends) return () => undefined;
  const publisher = crossbar.Publisher.open("bench", location);
  const topic = publisher.register(`/to/${1 - side}`, { reliable: job.reliable });
  await publisher.waitForSubscribers(topic, 1);
  return (bytes) => (publisher.tryPublish(topic, bytes) === undefined ? publisher.send(topic, bytes) : undefined);
}

async function overNats(receive: Receive): Promise<Send> {
  const nats = await connect({ servers: job.url, noAsyncTraces: true });
  const [name, to] = [`to${side}`, `to${1 - side}`];
  if (!job.reliable) {
    nats.subscribe(name, { callback: (_, { data }) => receive(data) });
    await nats.flush();
    return (bytes) => void nats.publish(to, bytes);
  }
  // The two packages may each bring their own copy of the core client, and so of its types.
  const shared = nats as unknown as Parameters<typeof jetstream>[0];
  const [manager, client] = [await jetstreamManager(shared), jetstream(shared)];
  await manager.streams.add({ name, retention: "interest", storage: "file", discard: "new", max_bytes: 2 ** 27 });
  await manager.consumers.add(name, { durable_name: name, ack_policy: "explicit", max_ack_pending: -1 });
  await (await client.consumers.get(name, name)).consume({
    max_messages: Math.max(2 * job.depth, 128),
    callback: (message) => {
      receive(message.data);
      message.ack();
    },
  });
  return (bytes) => void client.publish(to, bytes);
}

/** The NATS client keeps a message's buffer until it is written, so each one in flight has its own. */
const buffers = Array.from({ length: job.depth }, () => new Uint8Array(job.size));
let sent = 0;
let received = 0;
let granted = 0;
let wake = (): void => {};
const woken = (): Promise<void> => new Promise((resolve) => (wake = resolve));

function nextMessage(): Uint8Array {
  const bytes = buffers[sent % job.depth] as Uint8Array;
  bytes[0] = bytes[job.size - 1] = sent++ % 251;
  return bytes;
}

async function open(over: (receive: Receive) => Promise<Send>): Promise<Send> {
  const send: Send = await over((bytes) => {
    const mark = received++ % 251;
    check(bytes.length === job.size && bytes[0] === mark && bytes[job.size - 1] === mark, "message");
    if (side === 0) wake();
    else if (isTrip) send(nextMessage());
    else if (received % (job.depth / 4) === 0) process.send?.(received);
  });
  return send;
}

async function stream(send: Send): Promise<number> {
  const start = Bun.nanoseconds();
  for (let left = job.count; left > 0; left--) {
    while (sent - granted >= job.depth) await woken();
    const waiting = send(nextMessage());
    if (waiting !== undefined) await waiting;
  }
  while (granted < sent) await woken();
  return (Bun.nanoseconds() - start) / job.count;
}

async function trips(send: Send): Promise<number> {
  const samples: number[] = [];
  for (let left = job.count; left > 0; left--) {
    const start = Bun.nanoseconds();
    send(nextMessage());
    while (received < sent) await woken();
    samples.push(Bun.nanoseconds() - start);
  }
  return median(samples);
}

if (side === 1) {
  process.on("disconnect", () => process.exit());
  await Promise.all([open(overBridge), open(overNats)]);
  process.send?.(0);
} else {
  const isUp = woken();
  Bun.spawn([process.execPath, import.meta.path, "1", JSON.stringify(job)], {
    stderr: "inherit",
    onExit: () => process.exit(1),
    ipc: (count: number) => {
      granted = count;
      wake();
    },
  });
  const [ours, bare] = await Promise.all([open(overBridge), open(overNats), isUp]);
  const outcome: Outcome = { ours: [], bare: [] };
  const measure = isTrip ? trips : stream;
  for (let round = -WARM_UP; round < job.rounds; round++) {
    const [oursNs, bareNs] = [await measure(ours), await measure(bare)];
    if (round < 0) continue;
    outcome.ours.push(oursNs);
    outcome.bare.push(bareNs);
  }
  await Bun.write(Bun.stdout, JSON.stringify(outcome));
  process.exit(0);
}
