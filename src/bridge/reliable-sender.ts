import type { crossbar } from "../index.ts";
import { type Context, RETRY_MS } from "./context.ts";
import { eventFrame, type Origin, type Outgoing, Parcel, type Presence, RECORD_BYTES } from "./frame.ts";
import type { Inlets } from "./inlet.ts";
import { type Entry, State } from "./ledger.ts";
import { type Link, pause, REQUEST_MS } from "./link.ts";
import type { LocalBus } from "./local-bus.ts";
import { randomId } from "./names.ts";
import { Sender } from "./sender.ts";
import { Store } from "./store.ts";

const BATCH_BYTES = 512 * 1024;
/** What the server stores with a frame, at most. */
const FRAME_COST = 512;
/** The backlog is looked at each time this share of its limit has been sent. */
const LOOKS = 16;
const FIRST_PAUSE_MS = 1;
const LAST_PAUSE_MS = 100;

/**
 * Sends through JetStream, from a durable position that moves only once the server has stored the messages.
 * One frame is under way at a time, because a stream that refuses a frame could still take the next.
 */
export class ReliableSender extends Sender {
  readonly #origin: Origin;
  readonly #subject: string;
  readonly #inlets: Inlets;
  /** Its own state, as the other nodes have been told. */
  readonly #entry: Entry;
  readonly #run = randomId();
  #parcel: Parcel | undefined;
  #offset = 0;
  /** Messages that were read for the parcel, those of other machines included. */
  #unfinished = 0;
  /** The stream ended after the parcel. */
  #ended = false;
  #sequence = 0;
  /** Part of each frame's id, because some servers remember the id of a frame that they refused. */
  #refusals = 0;
  #prepared = "";
  #owesOpen = false;
  /** Bytes that may be sent before the backlog is looked at again. */
  #credit = 0;
  #pauseMs = FIRST_PAUSE_MS;

  constructor(context: Context, bus: LocalBus, inlets: Inlets, info: crossbar.TopicInfo, stream: crossbar.Stream) {
    super(context, bus, info);
    this.stream = stream;
    this.#origin = this.originIn(bus.epochOf(info.uri));
    this.#subject = context.names.kept(info.uri);
    this.#inlets = inlets;
    this.#entry = context.ledger.entry(info.uri, this.#origin.node, this.#origin.epoch);
  }

  protected get isOpen(): boolean {
    return this.#entry.state === State.OPEN;
  }

  protected number(sample: crossbar.Sample): number | undefined {
    return sample.isBridged || sample.isActivation ? undefined : sample.ordinal;
  }

  protected async step(link: Link): Promise<void> {
    const stream = this.stream as crossbar.Stream;
    if (this.audience.nodes.length === 0) return pause(RETRY_MS, this.signal);
    try {
      if (this.#prepared !== link.id + this.audience.key) await this.#prepare(link);
      if (this.#entry.state === State.ENDING) await this.#tell(link, "end");
      if (this.#parcel === undefined) this.#pack(stream, link);
      if (this.#owesOpen || (this.#parcel !== undefined && !this.isOpen)) await this.#tell(link, "open");
      if (this.#parcel !== undefined) await this.#send(link, this.#parcel);
      this.#parcel = undefined;
      stream.commit();
      this.#unfinished = 0;
      const news = this.#ended ? this.#passEnd() : this.news(stream);
      if (news !== undefined) await this.#tell(link, news);
      if (news !== undefined) this.isBehind = true;
    } catch (error) {
      this.#prepared = "";
      throw error;
    }
  }

  /** Every node that keeps the topic has its place before the next frame is stored. */
  async #prepare(link: Link): Promise<void> {
    const { nodes, key } = this.audience;
    const store = new Store(link, this.context.names);
    await store.ensureStream(this.info, this.context.settings.maxStreamBytes, true);
    for (const node of nodes) {
      if (this.audience.nodes.includes(node)) await store.ensurePlace(this.uri, node);
    }
    this.describe(link);
    this.signal.throwIfAborted();
    this.#prepared = link.id + key;
    this.#owesOpen = this.isOpen;
    this.#credit = 0;
  }

  #pack(stream: crossbar.Stream, link: Link): void {
    if (this.#ended) return;
    const most = Math.min(BATCH_BYTES, link.maxPayload / 2, this.context.settings.maxStreamBytes / LOOKS);
    const before = stream.totalReceived;
    const { messages, samples, ended } = this.take(stream, most);
    this.#unfinished = stream.totalReceived - before;
    if (messages.length > 0) this.#parcel = new Parcel(messages, this.info);
    for (const sample of samples) sample.release();
    this.#ended = ended;
    this.#offset = 0;
  }

  async #send(link: Link, parcel: Parcel): Promise<void> {
    const { maxStreamBytes } = this.context.settings;
    const { length } = parcel.body;
    if (length > maxStreamBytes * (1 + 1 / LOOKS) + RECORD_BYTES) {
      const remedy = "it waits here until the bridge is started with a larger one";
      throw new Error(`a message of about ${length} bytes is above maxStreamBytes (${maxStreamBytes}); ${remedy}`);
    }
    if (this.#offset === 0 && this.#credit <= 0) await this.#waitForBacklog(link);
    while (this.#offset < length) {
      const frame = parcel.frame(this.#origin, `${this.#run}-${parcel.sequence}`, this.#offset, link.maxPayload);
      await this.#store(link, frame, `${parcel.sequence}-${this.#offset}-${frame.next}`);
      this.#offset = frame.next;
    }
    this.#sequence = parcel.sequence;
    this.stats.sent += parcel.count;
    if (this.stats.problem !== undefined && this.stats.skipped === 0) this.context.report.resolved(this.uri);
  }

  /**
   * Whether this sender's own position fills the ring, and so stops the other machines' messages on their way in.
   * They are what fills the stream, so waiting for room there would be waiting for ever.
   */
  get #blocksInlet(): boolean {
    return this.#inlets.isWaiting(this.uri) && this.#unfinished + (this.stream?.pending ?? 0) >= this.bus.ringDepth;
  }

  async #waitForBacklog(link: Link): Promise<void> {
    const { maxStreamBytes } = this.context.settings;
    const store = new Store(link, this.context.names);
    while ((await store.info(this.uri)).state.bytes >= maxStreamBytes) {
      if (this.#blocksInlet) return;
      await this.#pause();
    }
    this.#credit = maxStreamBytes / LOOKS;
    this.#pauseMs = FIRST_PAUSE_MS;
  }

  async #store(link: Link, { headers, data }: Outgoing, id: string): Promise<void> {
    for (;;) {
      headers.set("Nats-Msg-Id", `${this.#run}-${this.#refusals}-${id}`);
      const reply = await link.nats.request(this.#subject, data, { headers, timeout: REQUEST_MS });
      const { error, seq } = reply.json<{ error?: { description: string }; seq?: number }>();
      this.signal.throwIfAborted();
      if (error === undefined && seq === undefined) throw new Error("something other than JetStream answered");
      if (error === undefined) break;
      this.#refusals++;
      if (!/maximum (bytes|messages)/.test(error.description)) throw new Error(`the server says: ${error.description}`);
      if (this.#blocksInlet) await this.#enlarge(link);
      await this.#pause();
    }
    this.#credit -= data.length + FRAME_COST;
  }

  async #enlarge(link: Link): Promise<void> {
    const { names, report, settings } = this.context;
    report.problem(this.uri, "machines that flood each other have filled its stream, which grows to let them go on");
    await new Store(link, names).enlarge(this.uri, settings.maxStreamBytes);
  }

  async #pause(): Promise<void> {
    await pause(this.#pauseMs, this.signal);
    this.signal.throwIfAborted();
    this.#pauseMs = Math.min(2 * this.#pauseMs, LAST_PAUSE_MS);
  }

  /** The durable position has passed the end, so the ledger remembers it until it is sent. */
  #passEnd(): Presence | undefined {
    const isOwn = this.isOwnEnd();
    if (isOwn) this.#setState(State.ENDING);
    this.#ended = false;
    this.unsubscribe();
    this.stream = this.bus.subscribeDurably(this.uri, "next");
    this.isBehind = true;
    return isOwn ? "end" : undefined;
  }

  /** An event that is sent again has the same serial, by which receivers know it. An end outranks its rivals. */
  async #tell(link: Link, presence: Presence): Promise<void> {
    const state = presence === "open" ? State.OPEN : State.CLOSED;
    const serial = 3 * (this.#entry.serial + 1) + ["open", "close", "end"].indexOf(presence);
    const isSpared = presence === "open" && !this.audience.batches;
    if (presence === "end") this.#setState(State.ENDING);
    if (!isSpared) await this.#store(link, eventFrame(this.#origin, this.#sequence, presence, serial), String(serial));
    this.#entry.serial++;
    this.#owesOpen = false;
    this.#setState(state);
  }

  #setState(state: number): void {
    this.#entry.state = state;
    this.context.ledger.save(this.#entry);
  }
}
