import type { crossbar } from "../index.ts";
import type { Context } from "./context.ts";
import { eventFrame, type Origin, Parcel, type Presence, REPEAT } from "./frame.ts";
import type { Link } from "./link.ts";
import type { LocalBus } from "./local-bus.ts";
import { randomId } from "./names.ts";
import type { Audience } from "./peers.ts";
import { Sender } from "./sender.ts";

const BATCH_BYTES = 60 * 1024;

/**
 * Sends over core NATS, and reads only while somebody listens and the server keeps up; meanwhile the topic's ring
 * is the only buffer. Sequences count every message of this machine, sent or not, so a gap shows each loss.
 */
export class LossySender extends Sender {
  readonly #origin: Origin;
  readonly #subject: string;
  #sequence = 0;
  /** Of the last message that was read or given up. */
  #ordinal: number;
  /** What the listeners were last told. */
  #told: Presence | undefined;
  #greeted = "";
  #isFresh: boolean;

  /** A fresh topic came after somebody asked for it, so all its messages are due. */
  constructor(context: Context, bus: LocalBus, info: crossbar.TopicInfo, isFresh: boolean) {
    super(context, bus, info);
    this.#origin = this.originIn(randomId());
    this.#subject = context.names.live(info.uri);
    this.#ordinal = isFresh ? 0 : info.totalMessages;
    this.#isFresh = isFresh;
    if (isFresh && info.lastEnded) this.#told = "open";
  }

  protected get isOpen(): boolean {
    return this.#told === "open";
  }

  /** Whether that is still the topic whose messages it has counted. */
  follows({ id }: crossbar.TopicInfo, shape: string): boolean {
    return id === this.info.id && shape === this.shape;
  }

  override update(audience: Audience): void {
    if (audience.nodes.length === 0) {
      this.unsubscribe();
    } else if (this.stream === undefined) {
      const now = this.bus.subscriber.topics().find(({ uri }) => uri === this.uri)?.totalMessages ?? 0;
      if (!this.#isFresh) this.#sequence += Math.max(now - this.#ordinal, 0);
      this.#ordinal = this.#isFresh ? 0 : now;
      this.#subscribe();
      this.#isFresh = false;
    }
    super.update(audience);
  }

  protected number(sample: crossbar.Sample): number | undefined {
    const { ordinal } = sample;
    const missed = ordinal - this.#ordinal - 1;
    if (missed < 0) return undefined;
    this.#ordinal = ordinal;
    this.#sequence += missed;
    this.stats.dropped += missed;
    return sample.isBridged || sample.isActivation ? undefined : ++this.#sequence;
  }

  protected step(link: Link): Promise<void> | undefined {
    const stream = this.stream as crossbar.Stream;
    const { congestion } = link;
    if (congestion !== undefined) {
      this.isBehind = true;
      return congestion;
    }
    if (this.#greeted !== link.id + this.audience.key) this.#greet(link);
    if (!this.isOpen && this.news(stream) === "open") this.#tell(link, "open");
    const before = this.#sequence;
    const { messages, samples, ended } = this.take(stream, Math.min(BATCH_BYTES, link.maxPayload / 2));
    if (messages.length === 0) return this.#finish(link, stream, ended);
    const parcel = new Parcel(messages, this.info);
    for (const sample of samples) sample.release();
    if (!this.isOpen) this.#tell(link, "open", before);
    this.stats.sent += parcel.count;
    return (
      this.#send(link, parcel, 0)?.then(() => this.#finish(link, stream, ended)) ?? this.#finish(link, stream, ended)
    );
  }

  /** Somebody has come or reconnected, and may have missed the type, the last messages or the end. */
  #greet(link: Link): void {
    this.#greeted = link.id + this.audience.key;
    this.describe(link);
    if (this.#told === undefined || !this.audience.batches) return;
    link.send(this.#subject, eventFrame(this.#origin, this.#sequence, this.#told, this.isOpen ? 0 : REPEAT));
  }

  #send(link: Link, parcel: Parcel, from: number): Promise<void> | undefined {
    for (let offset = from; offset < parcel.body.length; ) {
      const { congestion } = link;
      if (congestion !== undefined) return congestion.then(() => this.#send(link, parcel, offset));
      const frame = parcel.frame(this.#origin, String(parcel.sequence), offset, link.maxPayload);
      link.send(this.#subject, frame);
      offset = frame.next;
    }
    return undefined;
  }

  #finish(link: Link, stream: crossbar.Stream, ended: boolean): undefined {
    if (stream !== this.stream) return;
    if (ended) {
      this.unsubscribe();
      this.#subscribe();
      if (this.isOwnEnd()) this.#tell(link, "end");
      this.isBehind = true;
      return;
    }
    const news = this.news(stream);
    if (news !== undefined) this.#tell(link, news);
  }

  /** From the oldest, so that nothing slips by while it joins; `number` passes over what came before. */
  #subscribe(): void {
    this.stream = this.bus.subscribe(this.uri, { from: "oldest", reliable: !this.info.reliable });
  }

  /** A plain client is spared "open". */
  #tell(link: Link, presence: Presence, sequence: number = this.#sequence): void {
    const isSpared = presence === "open" && !this.audience.batches;
    if (!isSpared) link.send(this.#subject, eventFrame(this.#origin, sequence, presence, 0));
    this.#told = presence;
  }
}
