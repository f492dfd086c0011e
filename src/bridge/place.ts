import { ShmError } from "../index.ts";
import { type Context, RETRY_MS } from "./context.ts";
import { type Description, parseDescription } from "./control.ts";
import { BadFrame, type Frame, type Message, messagesOf, type Origin, parseFrame } from "./frame.ts";
import type { Inlet, Inlets } from "./inlet.ts";
import { Joiner } from "./joiner.ts";
import { type Entry, keyOf, State } from "./ledger.ts";
import { type Link, pause } from "./link.ts";
import { Pull, PullLost, type Stored } from "./pull.ts";
import { explain, Store } from "./store.ts";

/** A source's name in an inlet. The ledger knows a node by its key alone. */
export const keptSource = (nodeKey: number): string => `kept ${nodeKey}`;

/**
 * This node's place in one reliable topic's stream, for as long as one connection lasts. A message is published
 * here, then noted in the ledger, then acknowledged; whatever the ledger has is a duplicate.
 */
export class Place {
  /** Resolves once it has stopped. */
  readonly done: Promise<void>;
  readonly #context: Context;
  readonly #link: Link;
  readonly #inlets: Inlets;
  readonly #description: Description;
  readonly #uri: string;
  readonly #store: Store;
  readonly #stop = new AbortController();
  readonly #signal: AbortSignal;
  /** The last source's entry, which saves hashing its names. */
  #last: { readonly node: string; readonly epoch: string; readonly entry: Entry } | undefined;

  constructor(context: Context, link: Link, inlets: Inlets, description: Description) {
    this.#context = context;
    this.#link = link;
    this.#inlets = inlets;
    this.#description = description;
    this.#uri = description.uri;
    this.#store = new Store(link, context.names);
    this.#signal = this.#stop.signal;
    this.done = this.#run();
  }

  stop(): void {
    this.#stop.abort();
  }

  async #run(): Promise<void> {
    const isOver = (): boolean => this.#signal.aborted || !this.#link.isUp;
    while (!isOver()) {
      try {
        await this.#serve();
      } catch (error) {
        if (isOver()) return;
        if (!(error instanceof PullLost))
          this.#context.fail(this.#uri, error instanceof ShmError ? error : explain(error));
        await pause(RETRY_MS, this.#signal);
      }
    }
  }

  async #serve(): Promise<void> {
    const { settings, names, report } = this.#context;
    const uri = this.#uri;
    const stream = await this.#store.ensureStream(this.#description, settings.maxStreamBytes, false);
    const consumer = await this.#store.ensurePlace(uri, settings.node);
    this.#signal.throwIfAborted();
    const pull = new Pull(this.#link, consumer, names.kept(uri), settings.nats.inboxPrefix);
    const acknowledge = (positions: readonly number[]): void => {
      for (const position of positions) pull.acknowledge(position);
    };
    const limit = Math.max(stream.config.max_bytes, 2 * settings.maxStreamBytes);
    const joiner = new Joiner(limit, "raise maxStreamBytes", acknowledge);
    const stop = (): void => pull.stop(this.#signal.reason);
    this.#signal.addEventListener("abort", stop);
    try {
      this.#reopen();
      for (;;) {
        const stored = await pull.next();
        const positions = [stored.position];
        try {
          await this.#take(stored, stream.created, joiner, positions);
        } catch (error) {
          if (!(error instanceof BadFrame)) throw error;
          report.skip(uri, error);
        }
        acknowledge(positions);
      }
    } finally {
      this.#signal.removeEventListener("abort", stop);
      pull.stop(new PullLost());
    }
  }

  /** Publishers that were open when this bridge stopped still keep the topic from ending. */
  #reopen(): void {
    const { ledger, settings } = this.#context;
    const own = keyOf(settings.node);
    for (const { node, state } of ledger.entries(this.#uri)) {
      if (state !== State.OPEN || node === own) continue;
      const inlet = this.#inlets.get(this.#uri);
      inlet.admit(undefined, true);
      inlet.setPresence(keptSource(node), "open");
    }
  }

  /** Leaves in `positions` the frames that may be acknowledged. */
  async #take({ position, message }: Stored, created: string, joiner: Joiner, positions: number[]): Promise<void> {
    const frame = parseFrame(message);
    const { origin, part } = frame;
    if (origin?.node === this.#context.settings.node) return;
    if (origin !== undefined && !this.#context.peers.description(this.#uri, origin.shape)) await this.#learnType();
    this.#signal.throwIfAborted();
    const inlet = this.#inlets.get(this.#uri);
    const description = inlet.admit(origin, true);
    if (origin === undefined) return this.#takePlain(inlet, description, frame, position, created);
    const entry = this.#entryOf(origin);
    if (frame.event !== undefined) return this.#takeEvent(inlet, entry, frame.event);
    if (frame.sequence <= entry.sequence) {
      if (!part?.offset) inlet.stats.duplicates += frame.count ?? 1;
      return;
    }
    let body = frame.data;
    if (part !== undefined) {
      const joined = joiner.add(origin.node, part, body, position);
      positions.length = 0;
      if (joined === undefined) return;
      for (const tag of joined.tags) positions.push(tag);
      body = joined.body;
    } else if (joiner.bytes > 0) {
      joiner.drop(origin.node);
    }
    const messages = messagesOf(frame, body, description);
    entry.state = State.OPEN;
    inlet.setPresence(keptSource(entry.node), "open");
    for (const each of messages) {
      if (each.sequence <= entry.sequence) inlet.stats.duplicates++;
      else if (inlet.tryPublish(each)) this.#note(entry, each.sequence);
      else await this.#publishLater(inlet, entry, each);
    }
    if (inlet.stats.problem !== undefined && inlet.stats.skipped === 0) this.#context.report.resolved(this.#uri);
  }

  /** Its position in the stream stands in for a sequence. */
  async #takePlain(inlet: Inlet, topic: Description, frame: Frame, sequence: number, created: string): Promise<void> {
    const entry = this.#entryOf({ node: "", epoch: created });
    if (sequence <= entry.sequence) {
      inlet.stats.duplicates++;
    } else if (frame.event !== undefined) {
      if (frame.event.presence === "end") inlet.setPresence("", "end");
      this.#note(entry, sequence);
    } else {
      const message = { ...(messagesOf(frame, frame.data, topic)[0] as Message), sequence };
      try {
        if (inlet.tryPublish(message)) this.#note(entry, sequence);
        else await this.#publishLater(inlet, entry, message);
      } catch (error) {
        throw error instanceof ShmError && error.code === "TOO_LARGE" ? new BadFrame(error.message) : error;
      }
    }
  }

  #takeEvent(inlet: Inlet, entry: Entry, { presence, serial }: NonNullable<Frame["event"]>): void {
    if (serial <= entry.serial) return;
    inlet.setPresence(keptSource(entry.node), presence);
    entry.serial = serial;
    entry.state = presence === "open" ? State.OPEN : State.CLOSED;
    this.#context.ledger.save(entry);
  }

  async #publishLater(inlet: Inlet, entry: Entry, message: Message): Promise<void> {
    inlet.publish(await inlet.waitForLoan(message, this.#signal), message);
    this.#note(entry, message.sequence);
  }

  #note(entry: Entry, sequence: number): void {
    entry.sequence = sequence;
    this.#context.ledger.save(entry);
  }

  #entryOf({ node, epoch }: Omit<Origin, "shape">): Entry {
    if (this.#last?.node !== node || this.#last.epoch !== epoch) {
      this.#last = { node, epoch, entry: this.#context.ledger.entry(this.#uri, node, epoch) };
    }
    return this.#last.entry;
  }

  /** A sender stores its description with the stream before its first frame. */
  async #learnType(): Promise<void> {
    const { config } = await this.#store.info(this.#uri);
    this.#context.peers.describe(parseDescription(config.description ?? ""));
  }
}
