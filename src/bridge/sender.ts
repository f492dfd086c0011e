import { type crossbar, ShmError } from "../index.ts";
import { Bell, type Context, RETRY_MS } from "./context.ts";
import { serialize, shapeOf } from "./control.ts";
import type { Message, Origin, Presence } from "./frame.ts";
import { type Link, pause } from "./link.ts";
import type { LocalBus } from "./local-bus.ts";
import type { Audience } from "./peers.ts";
import type { TopicStats } from "./report.ts";
import { explain } from "./store.ts";

const NOTHING = new Uint8Array(0);
/** What a message is charged in a batch beside its bytes. */
const MESSAGE_COST = 16;

/** Samples that are still held, as messages. */
export interface Taken {
  readonly messages: Message[];
  readonly samples: crossbar.Sample[];
  /** The stream ended after them. */
  ended: boolean;
}

/** Reads one topic here for the other machines. A subclass sends; this decides when publishers came and went. */
export abstract class Sender {
  readonly uri: string;
  readonly shape: string;
  protected readonly context: Context;
  protected readonly bus: LocalBus;
  protected readonly info: crossbar.TopicInfo;
  protected readonly stats: TopicStats;
  protected readonly signal: AbortSignal;
  protected audience: Audience = { nodes: [], batches: true, key: "" };
  protected stream: crossbar.Stream | undefined;
  /** Set by `step` to be called again without a wait. */
  protected isBehind = false;
  readonly #stop = new AbortController();
  readonly #bell = new Bell();
  #watched: crossbar.Stream | undefined;
  /** The next end of the stream is no news: the bridge made it, or has told of it already. */
  #mutesEnd = false;

  constructor(context: Context, bus: LocalBus, info: crossbar.TopicInfo) {
    this.uri = info.uri;
    this.shape = shapeOf(info);
    this.context = context;
    this.bus = bus;
    this.info = info;
    this.stats = context.report.topic(info.uri);
    this.signal = this.#stop.signal;
    queueMicrotask(() => void this.#run());
  }

  /** Whether the others were last told, or shown by a message, that a publisher is open here. */
  protected abstract get isOpen(): boolean;
  /** Does what there is to do now. Afterwards the sender waits until the stream is ready or it is updated. */
  protected abstract step(link: Link): Promise<void> | undefined;
  /** The number under which a sample is sent, or undefined to pass it by. */
  protected abstract number(sample: crossbar.Sample): number | undefined;

  update(audience: Audience): void {
    this.audience = audience;
    this.#bell.ring();
  }

  muteEnd(): void {
    this.#mutesEnd = true;
  }

  close(): void {
    this.#stop.abort();
    this.unsubscribe();
    this.#bell.ring();
  }

  protected unsubscribe(): void {
    if (this.stream !== undefined) this.bus.unsubscribe(this.stream);
    this.stream = undefined;
  }

  protected originIn(epoch: string): Origin {
    return { node: this.context.settings.node, epoch, shape: this.shape };
  }

  protected describe(link: Link): void {
    link.nats.publish(this.context.names.topics, serialize(this.info, link.maxPayload));
  }

  /** What is waiting, until it passes `maxBytes`. Release the samples before the next wait. */
  protected take(stream: crossbar.Stream, maxBytes: number): Taken {
    const taken: Taken = { messages: [], samples: [], ended: false };
    const { metadataSize, checksumSize } = this.info;
    try {
      for (let room = this.audience.batches ? maxBytes : 1; room > 0; ) {
        const sample = stream.tryRecv();
        if (sample === undefined) break;
        const sequence = this.number(sample);
        room -= MESSAGE_COST;
        if (sequence === undefined) {
          sample.release();
          continue;
        }
        const { bytes } = sample;
        const metadata = metadataSize > 0 ? sample.metadata : NOTHING;
        taken.messages.push({ sequence, bytes, metadata, digest: checksumSize > 0 ? sample.digest : NOTHING });
        taken.samples.push(sample);
        room -= bytes.length + metadataSize + checksumSize;
      }
    } catch (error) {
      taken.ended = error instanceof ShmError && error.code === "ENDED";
      // What was taken is sent first; an error that lasts comes again.
      if (!taken.ended && taken.messages.length === 0) throw error;
    }
    return taken;
  }

  /** Whether an end of the stream is this machine's publishers' doing. */
  protected isOwnEnd(): boolean {
    const isMuted = this.#mutesEnd;
    this.#mutesEnd = false;
    return this.isOpen || !isMuted;
  }

  /**
   * What the others must be told of this machine's publishers, if anything. While the bridge is a publisher too,
   * their end() does not end the stream, so it is read from the topic's record, once all their messages are sent.
   */
  protected news(stream: crossbar.Stream): Presence | undefined {
    this.bus.refresh();
    const info = this.bus.topics.get(this.uri);
    if (info === undefined || this.bus.isPublished(info) === this.isOpen) return undefined;
    if (!this.isOpen) {
      this.#mutesEnd = false;
      return "open";
    }
    if (stream.pending > 0) return undefined;
    this.#mutesEnd ||= info.lastEnded;
    return info.lastEnded ? "end" : "close";
  }

  async #run(): Promise<void> {
    while (!this.signal.aborted) {
      const { link } = this.context;
      try {
        const { audience } = this;
        this.isBehind = false;
        if (link !== undefined && this.stream !== undefined) await this.step(link);
        if (!this.isBehind && audience === this.audience && !this.signal.aborted) await this.#wait(link);
      } catch (error) {
        if (this.signal.aborted) return;
        if (link !== undefined && !link.isUp) {
          await link.closed;
          continue;
        }
        this.context.fail(this.uri, error instanceof ShmError ? error : explain(error));
        await pause(RETRY_MS, this.signal);
      }
    }
  }

  #wait(link: Link | undefined): Promise<void> {
    const { stream } = this;
    if (link !== undefined && stream !== undefined && stream !== this.#watched) {
      const ring = (): void => {
        if (this.#watched === stream) this.#watched = undefined;
        this.#bell.ring();
      };
      this.#watched = stream;
      stream.ready().then(ring, ring);
    }
    return this.#bell.wait();
  }
}
