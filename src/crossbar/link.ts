/** A two-way link: a bus with one reliable topic for each direction. */
import {
  type AsyncWait,
  asyncWaitRules,
  checkAsyncWait,
  checkOptions,
  type Location,
  locationRules,
  type Rule,
  ShmError,
  type SyncWait,
  subjectOf,
  waitOptionsOf,
  whenFound,
} from "../core/index.ts";
import { bytes, type Codec } from "../schema/index.ts";
import { checkCodec } from "../schema/internal.ts";
import { createHub, type Hub, kind, openHub } from "./hub.ts";
import type { Loan } from "./loan.ts";
import { type Config, configRules } from "./options.ts";
import { Publisher, type Seat, type Topic } from "./publisher.ts";
import { Reader } from "./reader.ts";
import { Stream } from "./stream.ts";
import type { Bytes } from "./views.ts";

export interface ChannelTypes<Out, In> {
  /** Default: raw bytes. */
  sends?: Codec<Out>;
  /** Default: raw bytes. */
  receives?: Codec<In>;
}

interface Side extends Seat {
  readonly sends: string;
  readonly receives: string;
}
const LISTENER: Side = { flag: 512, name: "its listening end", sends: "to-connector", receives: "to-listener" };
const CONNECTOR: Side = { flag: 1024, name: "its connecting end", sends: "to-listener", receives: "to-connector" };

/** `checkCodec` looks at these, and says more. */
const anything: Rule = { expected: "a message type", accepts: () => true };
const linkRules = { ...asyncWaitRules, sends: anything, receives: anything };

function hasSubscriber({ tables }: Hub, uri: string): boolean {
  return tables.topics().some((topic) => topic.description.uri === uri && tables.subscriberCount(topic) > 0);
}

/** One end of a lossless link. When the peer goes, receive calls throw ENDED or PUBLISHER_DEAD, and sends ENDED. */
export class Channel<Out = Uint8Array, In = Out> extends Stream<In> {
  readonly #hub: Hub;
  readonly #publisher: Publisher;
  readonly #topic: Topic<Out>;
  /** The bus's version when the peer was last seen. */
  #seenAt = -1;

  /** Use `crossbar.listen()` or `crossbar.connect()`. */
  constructor(hub: Hub, reader: Reader<In>, publisher: Publisher, topic: Topic<Out>) {
    super(hub, reader, () => {
      try {
        if (!hub.region.closed && !hub.region.removed) publisher.end(topic);
      } finally {
        hub.region.close();
      }
    });
    this.#hub = hub;
    this.#publisher = publisher;
    this.#topic = topic;
  }

  /** Never waits; false if there is no room. */
  trySend(value: Out): boolean {
    return this.#toPeer().tryPublish(this.#topic, value) !== undefined;
  }

  /** Waits for room with the event loop free. Sends keep their order. */
  async send(value: Out, options?: AsyncWait): Promise<void> {
    await this.#toPeer().send(this.#topic, value, options);
  }

  /** Blocks the thread until there is room. */
  sendSync(value: Out, options?: SyncWait): void {
    this.#toPeer().sendSync(this.#topic, value, options);
  }

  /** Shared memory to fill in place. Never waits; throws FULL or POOL_EXHAUSTED. */
  loan(size?: number): Loan {
    return this.#toPeer().loan(this.#topic, size);
  }

  /** Ends this direction, after any sends that still wait. The other direction stays open. */
  end(): void {
    this.#publisher.end(this.#topic);
  }

  #toPeer(): Publisher {
    const { version } = this.#hub.tables;
    if (version !== this.#seenAt && this.#publisher.subscriberCount(this.#topic) === 0) {
      throw new ShmError("ENDED", `${this.#hub.region.subject}: the peer has gone; listen or connect again`);
    }
    this.#seenAt = version;
    return this.#publisher;
  }
}

function checkTypes(subject: string, { sends, receives }: ChannelTypes<unknown, unknown>): void {
  if (sends !== undefined) checkCodec(sends, `${subject}: sends`);
  if (receives !== undefined) checkCodec(receives, `${subject}: receives`);
}

/** Each side subscribes last, so that whoever sees the other's stream finds the rest in place too. */
async function meet<Out, In>(
  hub: Hub,
  side: Side,
  types: ChannelTypes<Out, In>,
  wait: AsyncWait,
): Promise<Channel<Out, In>> {
  try {
    const { sends = bytes as Codec<Out>, receives = bytes as Codec<In> } = types;
    const publisher = new Publisher(hub, false, side);
    const topic = publisher.registerTyped(side.sends, sends, { reliable: true });
    // The listener fixes both types, so that a connector with a wrong one is refused and spoils nothing.
    if (side === LISTENER) publisher.unregister(publisher.registerTyped(side.receives, receives, { reliable: true }));
    const reader = new Reader(hub, side.receives, receives, { onPublisherLoss: "throw" });
    // A quick peer may have sent all that it had, and gone.
    const hasMet = (): boolean => publisher.subscriberCount(topic) > 0 || reader.pending > 0 || reader.hasEnd;
    await hub.until("its peer", hasMet, new Set(), wait);
    return new Channel(hub, reader, publisher, topic);
  } catch (error) {
    hub.region.close();
    throw error;
  }
}

/** Creates the link and waits, with the event loop free, for a peer. IN_USE while another listener lives. */
export async function listen<Out = Uint8Array, In = Bytes>(
  name: string,
  options: Config & AsyncWait & ChannelTypes<Out, In> = {},
): Promise<Channel<Out, In>> {
  const subject = subjectOf(kind, name);
  checkOptions(subject, options, { ...configRules, ...linkRules });
  checkTypes(subject, options);
  checkAsyncWait(subject, waitOptionsOf(options));
  return meet(createHub(subject, name, options), LISTENER, options, waitOptionsOf(options));
}

/** Waits, with the event loop free, for a listener. IN_USE while that has another peer. */
export async function connect<Out = Uint8Array, In = Bytes>(
  name: string,
  options: Location & AsyncWait & ChannelTypes<Out, In> = {},
): Promise<Channel<Out, In>> {
  const subject = subjectOf(kind, name);
  checkOptions(subject, options, { ...locationRules, ...linkRules });
  checkTypes(subject, options);
  const startedMs = performance.now();
  const findListener = (): Hub => {
    const hub = openHub(name, options.dir);
    let found = false;
    try {
      const isTaken = hub.tables.publishers.anyAlive((slot) => (slot.flags & CONNECTOR.flag) !== 0);
      found = isTaken || hasSubscriber(hub, LISTENER.receives);
    } finally {
      if (!found) hub.region.close();
    }
    if (found) return hub;
    throw new ShmError("NOT_FOUND", `${subject}: nobody listens`);
  };
  const hub = await whenFound(subject, findListener, options);
  const timeoutMs = options.timeoutMs && Math.max(options.timeoutMs - (performance.now() - startedMs), 0);
  return meet(hub, CONNECTOR, options, { ...waitOptionsOf(options), timeoutMs });
}
