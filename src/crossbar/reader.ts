import {
  c,
  Flags,
  lagReporter,
  Pace,
  Participant,
  quote,
  ShmError,
  type Signal,
  type Slot,
  type WaitedSource,
  within,
} from "../core/index.ts";
import { bytes, type Codec } from "../schema/index.ts";
import { type StoredType, storeType } from "../schema/internal.ts";
import { typeMismatch } from "./description.ts";
import { addSubscription, checkResumed, dropTopic } from "./directory.ts";
import { Feed, type Tally } from "./feed.ts";
import { Holds } from "./holds.ts";
import type { Hub } from "./hub.ts";
import { PUBLISHER, SUBSCRIBER } from "./layout.ts";
import type { SubscribeOptions } from "./options.ts";
import type { Sample } from "./sample.ts";
import type { Audience } from "./source.ts";
import { isWildcard, matches } from "./tables.ts";
import type { TopicRecord } from "./topic-record.ts";

/** While it searches quiet topics, a wildcard stream looks at its busiest this often. */
const LOOK_BACK = 8;
const MAX_BURST = 15;
const QUIET_POLLS = 15;

/** A stream's place on the bus: follows the topics that match, takes turns among them, and never waits. */
export class Reader<T> implements WaitedSource {
  readonly subject: string;
  readonly id: number;
  readonly holds: Holds;
  readonly tally: Tally;
  readonly autoCommits: boolean;
  feeds: Feed<T>[] = [];
  /** A topic came that does not suit the stream. A wildcard stream reports that once; any other, always. */
  readonly refusals: ShmError[] = [];
  /** Whether a change of a pinned block makes it ready. */
  watchesPinned = false;
  private readonly hub: Hub;
  private readonly slot: Slot;
  private readonly audience: Audience<T>;
  private readonly type: StoredType | undefined;
  private readonly wildcard: boolean;
  private readonly isDurable: boolean;
  private readonly throwsOnLoss: boolean;
  private readonly pace = new Pace();
  /** On a durable stream: the feeds that have moved since they were last finished. */
  private readonly unfinished = new Set<Feed<T>>();
  /** The one feed of a stream that is neither a wildcard nor durable, while it can deliver. */
  private only: Feed<T> | undefined;
  private busiest: Feed<T> | undefined;
  /** Empty polls of a spinning caller that may still skip every check. */
  private quietPolls = 0;
  private turn = 0;
  /** Among many quiet topics: how many messages of the busiest may come before the next look at another. */
  private burst = 0;
  private version = -1;
  private ended = false;

  constructor(hub: Hub, pattern: string, type: Codec<T> | undefined, options: SubscribeOptions) {
    const { region, tables } = hub;
    this.subject = `${region.subject}, stream ${quote(pattern)}`;
    this.tally = { received: 0, skipped: 0, lagged: 0, reportLag: lagReporter(this.subject, options.onLag) };
    this.hub = hub;
    this.type = type && storeType(type);
    this.wildcard = isWildcard(pattern);
    this.isDurable = options.durable !== undefined;
    this.autoCommits = this.isDurable && options.autoCommit !== false;
    this.throwsOnLoss = options.onPublisherLoss === "throw";
    let isNew = true;
    this.slot = region.participants.join(SUBSCRIBER, {
      observer: options.reliable === false,
      durable: options.durable,
      limitOption: "maxSubscribers",
      setUp: (index, resumed) => {
        for (const topic of tables.topics()) {
          const isRead = resumed ? topic.isReadBy(index) : matches(pattern, topic.description.uri);
          const refusal = isRead ? this.refusalOf(topic, options) : undefined;
          if (refusal !== undefined) throw refusal;
        }
        isNew = !resumed;
        (resumed ? checkResumed : addSubscription)(hub, index, pattern, options);
      },
    });
    const { index } = this.slot;
    this.id = tables.subscriptionId(index);
    this.holds = new Holds(this.subject, hub.pool, index, options.maxActiveMessages ?? 16);
    this.audience = { hub, index, holds: this.holds, codec: type ?? (bytes as Codec<T>), options: { ...options } };
    try {
      this.follow(isNew);
    } catch (error) {
      this.close();
      throw error;
    }
  }

  get pending(): number {
    this.refresh();
    return this.ended ? 0 : this.feeds.reduce((sum, feed) => sum + feed.pending, 0);
  }

  /** Whether it has read all that came before an end. */
  get hasEnd(): boolean {
    return this.ended || this.feeds.some((feed) => feed.isAtEnd);
  }

  get publisherAlive(): boolean {
    this.refresh();
    return this.hub.tables.publishers.anyAlive(({ index }) => this.feeds.some(({ topic }) => topic.isOpenBy(index)));
  }

  take(): Sample<T> | undefined {
    const only = this.only;
    if (only === undefined || this.holds.active >= this.holds.limit) return this.takeSlowly();
    return only.next() ?? (only.isStopped || this.quietPolls-- <= 0 ? this.foundNothing() : undefined);
  }

  /** On a wildcard stream, the newest of all its topics; the rest is skipped. */
  takeLatest(): Sample<T> | undefined {
    if (!this.mayTake()) return this.foundNothing();
    let newest: Feed<T> | undefined;
    let newestTime = -1n;
    for (const feed of this.feeds) {
      if (this.isDurable) this.unfinished.add(feed);
      const time = feed.skipToNewest() ?? -1n;
      if (time > newestTime) [newest, newestTime] = [feed, time];
    }
    if (newest !== undefined) for (const feed of this.feeds) if (feed !== newest) feed.skipAll();
    return newest?.nextSkipping() ?? this.takeSlowly();
  }

  /** With `upToHeld`, only what lies before each topic's oldest held message. */
  commit(upToHeld: boolean): void {
    if (this.holds.closed) return;
    for (const feed of this.unfinished) if (feed.commit(upToHeld)) this.unfinished.delete(feed);
    if (this.ended) this.feeds[0]?.passEnd();
  }

  beforeReady(): void {
    if (this.autoCommits) this.commit(true);
  }

  isReady(): boolean {
    this.refresh();
    if (this.ended || this.refusals.length > 0 || this.hub.region.removed || this.busiest?.hasMessage) return true;
    const isReady = (feed: Feed<T>): boolean =>
      feed.hasMessage || feed.isAtEnd || (this.watchesPinned && feed.hasNewPinned);
    return this.feeds.some(isReady) || this.isOrphaned();
  }

  signals(): readonly Signal[] {
    return [this.wildcard ? this.hub.any : (this.feeds[0]?.lane.published ?? this.hub.changed)];
  }

  check(): void {
    if (this.holds.closed) return;
    const { region } = this.hub;
    region.tick();
    if (this.throwsOnLoss) region.participants.reap(PUBLISHER);
  }

  /** Throws CLOSED, and follows the topics that have come since the last call. */
  refresh(): void {
    if (this.holds.closed) throw new ShmError("CLOSED", `${this.subject}: this stream is closed; subscribe again`);
    const mayGain = this.wildcard || (!this.feeds[0]?.topic.isCurrent && this.refusals.length === 0 && !this.ended);
    if (!mayGain || this.version === this.hub.tables.version) return;
    this.follow(false);
    // A waiter may already have chosen this signal to sleep on, in place of the topic's.
    if (!this.wildcard && this.feeds.length > 0) this.hub.changed.wake();
  }

  /** `refresh`, and then throws for a topic that does not suit the stream. */
  assertSuited(): void {
    this.refresh();
    if (this.refusals.length > 0) throw this.wildcard ? this.refusals.shift() : this.refusals[0];
  }

  /** Whether every further receive would throw this same error. */
  isStuckOn(error: unknown): boolean {
    return !this.wildcard && error === this.refusals[0];
  }

  drop(uri: string): void {
    this.refresh();
    if (!this.wildcard) {
      throw new ShmError(
        "INVALID_ARGUMENT",
        `${this.subject}: only a wildcard stream can drop a topic; close this one`,
      );
    }
    const feed = this.feeds.find(({ topic }) => topic.description.uri === uri);
    if (feed === undefined) return;
    dropTopic(this.hub, this.slot.index, feed.topic);
    this.unfinished.delete(feed);
    this.refresh();
  }

  close(): void {
    this.holds.closed = true;
    this.only = undefined;
    for (const feed of this.feeds) feed.stop();
    this.hub.region.participants.leave(this.slot);
  }

  private refusalOf({ description }: TopicRecord, { checksum }: SubscribeOptions): ShmError | undefined {
    let refusal = this.type && typeMismatch(description, this.type);
    const canVerify = checksum === true ? description.checksum === "crc32" : description.checksum !== "none";
    if (checksum && !canVerify && !this.wildcard) {
      const found = `the topic's checksum is ${quote(description.checksum)}, which this stream cannot verify`;
      refusal ??= new ShmError("CONFIG_MISMATCH", `${found}; pass the publisher's checksum option, or none`);
    }
    return refusal && (within(this.subject, refusal) as ShmError);
  }

  private follow(isNew: boolean): void {
    const { hub, index, options } = this.audience;
    const version = hub.tables.version;
    const known = new Map(this.feeds.map((feed) => [feed.topic, feed]));
    const feeds: Feed<T>[] = [];
    for (const topic of hub.tables.topics()) {
      if (!topic.isReadBy(index)) continue;
      const feed = known.get(topic);
      const refusal = feed === undefined ? this.refusalOf(topic, options) : undefined;
      if (refusal === undefined) feeds.push(feed ?? new Feed(this.audience, this.tally, topic, !this.wildcard, isNew));
      else this.refusals.push(refusal);
      // A durable position stays, for a successor with the right type.
      if (refusal !== undefined && (this.wildcard || !this.isDurable)) dropTopic(hub, index, topic);
    }
    this.feeds = feeds;
    this.version = version;
    this.busiest = feeds[0];
    this.burst = 0;
    if (!this.wildcard && !this.isDurable) this.only = feeds[0];
  }

  /** False if there is nothing to take from. Throws LIMIT if there is a message that it may not hold. */
  private mayTake(): boolean {
    this.assertSuited();
    if (this.ended || this.feeds.length === 0) return false;
    if (this.holds.active < this.holds.limit) return true;
    if (this.feeds.some((feed) => feed.hasMessage)) throw this.holds.refusal();
    if (this.hasEnd) this.end();
    return false;
  }

  private takeSlowly(): Sample<T> | undefined {
    const isBursting = this.burst > 0 && this.holds.active < this.holds.limit;
    if (isBursting) this.burst--;
    return (isBursting ? this.takeFrom(this.busiest as Feed<T>) : undefined) ?? this.takeInTurn();
  }

  private takeInTurn(): Sample<T> | undefined {
    if (!this.mayTake()) return this.foundNothing();
    const { feeds } = this;
    const busiest = this.busiest as Feed<T>;
    for (let looked = 0; looked < feeds.length; looked++) {
      this.turn = this.turn + 1 < feeds.length ? this.turn + 1 : 0;
      const feed = feeds[this.turn] as Feed<T>;
      const sample = this.takeFrom(feed);
      if (sample !== undefined) this.busiest = feed;
      const found = sample ?? (looked % LOOK_BACK === 0 && feed !== busiest ? this.takeFrom(busiest) : undefined);
      if (found === undefined) continue;
      this.burst = sample === undefined ? Math.min(feeds.length >> 4, MAX_BURST) : 0;
      return found;
    }
    return this.foundNothing();
  }

  private takeFrom(feed: Feed<T>): Sample<T> | undefined {
    if (!this.isDurable) return feed.next();
    const position = feed.position;
    try {
      return feed.next();
    } finally {
      if (feed.position !== position) this.unfinished.add(feed);
    }
  }

  private foundNothing(): Sample<T> | undefined {
    if (this.holds.closed) this.refresh();
    const stopped = !this.wildcard && this.feeds[0]?.isStopped ? this.feeds[0] : undefined;
    if (this.ended || stopped?.topic.isCurrent) this.end();
    if (stopped !== undefined) {
      this.refresh();
      if (this.feeds[0] !== stopped) return this.take();
    }
    if (this.pace.isDueNow()) {
      this.check();
      for (const feed of this.feeds) feed.checkHead();
    }
    this.hub.region.assertUsable();
    if (this.throwsOnLoss && this.isOrphaned()) {
      const remedy = "start another and receive again";
      throw new ShmError("PUBLISHER_DEAD", `${this.subject}: its last publisher went without end(); ${remedy}`);
    }
    this.quietPolls = this.pace.isHurried && !this.throwsOnLoss ? QUIET_POLLS : 0;
    return undefined;
  }

  /** The version is read on both sides, and the messages last, so that nothing that happens meanwhile is missed. */
  private isOrphaned(): boolean {
    if (!this.throwsOnLoss) return false;
    const { tables } = this.hub;
    const { feeds } = this;
    const version = tables.version;
    if (feeds.some(({ topic }) => tables.hasPublisher(topic))) return false;
    const isLeft = feeds.some(({ topic }) => topic.end.isUnfinished);
    const hasMore = feeds.some((feed) => feed.hasMessage || feed.isAtEnd || tables.hasPublisher(feed.topic));
    return isLeft && !hasMore && tables.version === version && (!this.wildcard || version === this.version);
  }

  private end(): never {
    const feed = this.feeds[0] as Feed<T>;
    if (!this.ended) {
      this.ended = true;
      this.only = undefined;
      if (this.isDurable) feed.passEnd();
      else feed.letGo();
      c.or32(this.slot.record + Participant.flags, Flags.LEAVING);
      this.hub.membersChanged();
    }
    throw new ShmError("ENDED", `${this.subject}: the stream has ended; subscribe again to follow a later publisher`);
  }
}
