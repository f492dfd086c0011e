import type { Msg, Subscription } from "@nats-io/transport-node";
import type { Context } from "./context.ts";
import { BadFrame, type Frame, messagesOf, type Origin, parseFrame, REPEAT } from "./frame.ts";
import type { Inlet, Inlets } from "./inlet.ts";
import { Joiner } from "./joiner.ts";
import type { Link } from "./link.ts";
import type { Interest, LocalBus } from "./local-bus.ts";
import { matches } from "./names.ts";
import { remember } from "./peers.ts";

const MAX_REMEMBERED = 16384;
const PART_PATIENCE_MS = 30_000;
const LIVE = "live ";

/** How far one node's messages on one topic have come. */
interface Track {
  readonly uri: string;
  readonly epoch: string;
  sequence: number;
}

/** Receives over core NATS: lossy topics, and reliable ones that are only observed. Never waits, so never queues. */
export class Listener {
  readonly #context: Context;
  readonly #bus: LocalBus;
  readonly #inlets: Inlets;
  readonly #joiner: Joiner;
  readonly #tracks = new Map<string, Track>();
  /** By subject; "" for a topic that nobody here wants. */
  readonly #uris = new Map<string, string>();
  readonly #subscriptions = new Map<string, Subscription>();
  #interest: Interest = { wants: [], observes: [], keeps: [] };
  #link: Link | undefined;

  constructor(context: Context, bus: LocalBus, inlets: Inlets) {
    this.#context = context;
    this.#bus = bus;
    this.#inlets = inlets;
    this.#joiner = new Joiner(context.settings.maxJoinBytes, "raise maxJoinBytes");
  }

  update(interest: Interest): void {
    const { link, names, peers } = this.#context;
    const isWanted = (uri: string): boolean => matches(interest.wants, uri);
    this.#interest = interest;
    this.#uris.clear();
    for (const [key, { uri }] of this.#tracks) if (!isWanted(uri)) this.#tracks.delete(key);
    for (const inlet of this.#inlets) {
      const isOff = !isWanted(inlet.uri) || this.#isKept(inlet.uri, undefined);
      inlet.closeSources((source) => source.startsWith(LIVE) && (isOff || !peers.isPresent(source.slice(LIVE.length))));
    }
    if (link !== this.#link) this.#subscriptions.clear();
    this.#link = link;
    if (link === undefined) return;
    // Old ones go last: a message that comes twice meanwhile is removed, but one that is missed is lost.
    const filters = new Set(names.liveFilters(interest.wants));
    for (const filter of filters) {
      if (this.#subscriptions.has(filter)) continue;
      const onError = (error: unknown): void => this.#context.fail(undefined, error);
      this.#subscriptions.set(
        filter,
        link.listen(filter, (message) => this.#receive(message), onError),
      );
    }
    for (const [filter, subscription] of this.#subscriptions) {
      if (!filters.has(filter) && this.#subscriptions.delete(filter)) subscription.unsubscribe();
    }
  }

  tick(): void {
    this.#joiner.dropIdle(PART_PATIENCE_MS);
  }

  #isKept(uri: string, shape: string | undefined): boolean {
    const description = this.#bus.topics.get(uri) ?? this.#context.peers.description(uri, shape);
    return description?.reliable === true && matches(this.#interest.keeps, uri);
  }

  #uriOf(subject: string): string {
    let uri = this.#uris.get(subject);
    if (uri === undefined) {
      uri = this.#context.names.uriOf(subject);
      if (uri === undefined) throw new BadFrame("its subject stands for no URI");
      if (!matches(this.#interest.wants, uri) || this.#bus.topics.get(uri)?.local) uri = "";
      remember(this.#uris, subject, uri, MAX_REMEMBERED);
    }
    return uri;
  }

  #receive(message: Msg): void {
    let uri: string | undefined;
    try {
      uri = this.#uriOf(message.subject);
      if (uri !== "") this.#deliver(this.#inlets.get(uri), parseFrame(message));
    } catch (error) {
      this.#context.report.skip(uri, error);
      if (!(error instanceof BadFrame)) this.#context.fail(uri, error);
    }
  }

  #deliver(inlet: Inlet, frame: Frame): void {
    const { origin, event, part } = frame;
    const source = LIVE + (origin?.node ?? "");
    if (origin !== undefined && event?.serial === REPEAT) {
      this.#advance(inlet, this.#trackOf(inlet.uri, origin, frame), frame.sequence);
      if (inlet.has(source)) inlet.setPresence(source, event.presence);
      return;
    }
    const description = inlet.admit(origin, false);
    if (origin !== undefined && description.reliable && this.#isKept(inlet.uri, origin.shape)) return;
    const track = origin && this.#trackOf(inlet.uri, origin, frame);
    if (event !== undefined) {
      if (track !== undefined) this.#advance(inlet, track, frame.sequence);
      inlet.setPresence(source, event.presence);
      return;
    }
    const body = part ? this.#joiner.add(`${source} ${inlet.uri}`, part, frame.data)?.body : frame.data;
    if (body === undefined) return;
    const messages = messagesOf(frame, body, description);
    if (origin !== undefined) inlet.setPresence(source, "open");
    for (const message of messages) {
      if (track !== undefined && message.sequence <= track.sequence) {
        inlet.stats.duplicates++;
        continue;
      }
      if (track !== undefined) this.#advance(inlet, track, message.sequence - 1);
      if (!inlet.tryPublish(message)) inlet.stats.lost++;
      if (track !== undefined) track.sequence = message.sequence;
    }
  }

  /** Loss is counted from a source's first frame on. */
  #trackOf(uri: string, { node, epoch }: Origin, frame: Frame): Track {
    const key = `${node} ${uri}`;
    let track = this.#tracks.get(key);
    if (track?.epoch !== epoch) {
      track = { uri, epoch, sequence: frame.event ? frame.sequence : -1 };
      remember(this.#tracks, key, track, MAX_REMEMBERED);
    }
    return track;
  }

  #advance(inlet: Inlet, track: Track, sequence: number): void {
    if (sequence <= track.sequence) return;
    if (track.sequence >= 0) inlet.stats.lost += sequence - track.sequence;
    track.sequence = sequence;
  }
}
