import {
  type Address,
  Cursor,
  c,
  Flags,
  lagReporter,
  Pace,
  Participant,
  RELAX_EVERY,
  type ReceiveOptions,
  type Signal,
  type Slot,
  type WaitedSource,
} from "../core/index.ts";
import type { DependencyBarrier } from "./barrier.ts";
import { Row } from "./layout.ts";
import { DONE, DONE_WAKE, EMPTY, LAPPED, type Port, STOPPED } from "./port.ts";
import { PUBLISHER, type Ring, SUBSCRIBER } from "./ring.ts";

export interface ReaderOptions extends ReceiveOptions {
  readonly tracked?: string | undefined;
  readonly barrier?: DependencyBarrier | undefined;
}

/** A reader that is overtaken this often in one call reports "nothing yet". */
const MAX_LAPS = 64;

function startOf(from: ReceiveOptions["from"], head: number, capacity: number): number {
  return Math.max(head - (from === "oldest" ? capacity : from === "latest" ? 1 : 0), 0);
}

/** A subscriber's place on the ring: moves encoded values out of it, keeps its counts, and never waits. */
export class Reader implements WaitedSource {
  readonly port: Port;
  /** Whether each receive call finishes the messages before it. */
  readonly autoCommits: boolean;
  lagged = 0;
  skipped = 0;
  closed = false;
  readonly #ring: Ring;
  readonly #slot: Slot;
  readonly #cursor: Address;
  readonly #barrier: DependencyBarrier | undefined;
  readonly #signals: readonly Signal[];
  readonly #reportLag: (lost: number) => void;
  readonly #pace = new Pace();
  readonly #holds: boolean;
  readonly #isDurable: boolean;
  /** Durable or tracked: its cursor marks what is finished, not what is received. */
  readonly #isNamed: boolean;
  readonly #throwsOnLoss: boolean;
  #start = 0;
  /** A commit that was in flight during the join may take the very first message. */
  #startMayMove = false;
  #committed = 0;
  #endsSeen = 0;
  #ended = false;
  #nextTick = 0;
  /** Where the last jump landed, and the sequence last received before it. */
  #landedAt = 0;
  #sequenceBeforeJump = 0;
  #gap = 0;

  constructor(ring: Ring, options: ReaderOptions) {
    const { durable, tracked, barrier, reliable = true } = options;
    this.#ring = ring;
    this.#barrier = barrier;
    this.#signals = [barrier === undefined ? ring.published : ring.finished];
    this.#reportLag = lagReporter(ring.region.subject, options.onLag);
    this.#holds = ring.config.bounded && reliable;
    this.#isDurable = durable !== undefined;
    this.#isNamed = durable !== undefined || tracked !== undefined;
    this.autoCommits = this.#isNamed && options.autoCommit !== false;
    this.#throwsOnLoss = options.onPublisherLoss === "throw";
    this.#slot = ring.region.participants.join(SUBSCRIBER, {
      observer: !reliable,
      durable,
      tracked,
      limitOption: "maxSubscribers",
      setUp: (index, resumed) => this.#setUp(index, resumed, options.from),
    });
    this.#cursor = ring.cursors.at(this.#slot.index);
    this.port = ring.port({
      guard: ring.end.address,
      cursor: this.#isNamed ? undefined : this.#cursor + Cursor.position,
      signal: this.#holds && !this.#isNamed ? ring.room.address : undefined,
    });
    this.port.seek(this.#start);
  }

  get received(): number {
    return this.port.position - this.#start - this.lagged - this.skipped;
  }

  get sequence(): number {
    const position = this.port.position;
    return position === this.#landedAt ? this.#sequenceBeforeJump : position;
  }

  get pending(): number {
    this.assertOpen();
    return Math.min(Math.max(this.#available() - this.port.position, 0), this.#ring.config.capacity);
  }

  /** Moves the next message into the port's scratch. */
  get(): boolean {
    const result = c.photonGetScratch(this.port.address);
    return result === DONE || this.finishGet(result);
  }

  /** The rest of `get`, after a fused step that was not simply done. */
  finishGet(result: number): boolean {
    return this.#getSlowly(result, false);
  }

  /** Whether the caller is spinning, and some more empty steps would have nothing to report. */
  get canSkipChecks(): boolean {
    return this.#pace.isHurried && !this.#throwsOnLoss && this.#gap === 0;
  }

  /** Moves messages to `into`, one after another, up to the first that needs more than a copy. */
  getMany(into: Address, count: number): number {
    const done = this.peekMany(into, count);
    if (done > 0) this.settle(0);
    return done;
  }

  /** `getMany`, but the messages keep their slots until `settle`. */
  peekMany(into: Address, count: number): number {
    const { port } = this;
    const done = c.photonGetMany(port.address, into, count);
    const isAtTick = done === 0 && port.position >= this.#nextTick && port.position < this.#available();
    return isAtTick && this.#renew() ? c.photonGetMany(port.address, into, count) : done;
  }

  /** Gives the last `unread` messages back, and frees the slots of those before them. */
  settle(unread: number): void {
    if (unread > 0) this.port.seek(this.port.position - unread);
    if (this.#isNamed || this.closed) return;
    c.store64(this.#cursor + Cursor.position, this.port.position);
    if (this.#holds) this.#ring.room.wake();
  }

  getLatest(): boolean {
    this.assertOpen();
    const newest = this.#available() - 1;
    if (newest > this.port.position) this.skipped += this.#jump(newest);
    return this.#getSlowly(STOPPED, true);
  }

  commit(): void {
    const position = this.port.position;
    if (!this.#isNamed || this.closed) return;
    if (position !== this.#committed) {
      this.#committed = position;
      c.store64(this.#cursor + Cursor.position, position);
      if (this.#holds) this.#ring.room.wake();
      this.#ring.finished.wake();
    }
    if (this.#ended) this.#passEnd();
  }

  beforeReady(): void {
    if (this.autoCommits) this.commit();
  }

  isReady(): boolean {
    const ring = this.#ring;
    const position = this.port.position;
    if (this.#ended || ring.region.removed || position < this.#available()) return true;
    return position >= ring.end.stopFor(this.#endsSeen) || (this.#isOrphaned() && position >= ring.head);
  }

  signals(): readonly Signal[] {
    return this.#signals;
  }

  check(): void {
    if (this.closed) return;
    const { region } = this.#ring;
    region.tick();
    if (this.#throwsOnLoss) region.participants.reap(PUBLISHER);
    // A tracked subscriber may have died between taking its id and telling of it.
    if (this.#barrier?.slowest === 0) region.participants.reap(SUBSCRIBER, (slot) => slot.naming !== 0);
  }

  assertOpen(): void {
    if (this.closed) throw this.#ring.region.error("CLOSED", "this subscriber is closed; make a new one");
  }

  close(): void {
    this.closed = true;
    this.port.stop();
    this.#ring.region.participants.leave(this.#slot);
  }

  #setUp(index: number, resumed: boolean, from: ReceiveOptions["from"]): void {
    const ring = this.#ring;
    const { cursors } = ring;
    const cursor = cursors.at(index);
    const find = (): number => (resumed ? cursors.position(index) : startOf(from, ring.head, ring.config.capacity));
    this.#endsSeen = resumed ? c.load32(cursor + Cursor.endsSeen) : ring.end.count;
    c.store32(cursor + Cursor.endsSeen, this.#endsSeen);
    c.store64(cursor + Row.lagged, 0);
    if (this.#holds) cursors.hold(index, find(), ring.published);
    else cursors.release(index);
    this.#start = ring.checked(find(), "stored position");
    if (this.#start > ring.head) throw ring.region.corrupt(`a stored position (${this.#start}) is past its head`);
    c.store64(cursor + Cursor.position, this.#start);
    this.#startMayMove = this.#holds && !resumed;
    this.#committed = this.#landedAt = this.#start;
  }

  /** The position that it could read up to now. The end is looked at last, as in the fused step. */
  #available(): number {
    const ring = this.#ring;
    if (this.#ended) return 0;
    return Math.min(this.#barrier?.slowest ?? Number.POSITIVE_INFINITY, ring.head, ring.end.stopFor(this.#endsSeen));
  }

  #getSlowly(first: number, skipping: boolean): boolean {
    let result = first;
    for (let laps = 0; result < DONE; result = c.photonGet(this.port.address, this.port.scratch)) {
      if (result === EMPTY || result === STOPPED) {
        if (result === STOPPED ? this.#renew() : this.#looksAgain()) continue;
        return this.#foundNothing();
      }
      if (result !== LAPPED) throw this.#ring.region.corrupt("an entry points outside its cells");
      if (laps === MAX_LAPS) return false;
      this.#catchUp(laps++, skipping);
    }
    if (result === DONE_WAKE) this.#ring.room.wakeSleepers();
    if (this.#gap > 0) this.#reportGapBeforeMessage();
    return true;
  }

  /** Renews the port's limit. False if it may not read on. */
  #renew(): boolean {
    const ring = this.#ring;
    const position = this.port.position;
    this.assertOpen();
    if (position >= this.#nextTick) {
      this.#nextTick = position + RELAX_EVERY;
      if (this.#holds) ring.room.relax();
    }
    const guard = ring.checked(ring.end.state, "end-of-stream word");
    const stop = this.#ended ? 0 : ring.end.stopFor(this.#endsSeen);
    if (position >= stop) this.#end();
    const limit = Math.min(stop, this.#barrier?.slowest ?? stop, this.#nextTick);
    this.port.allow(Math.max(limit, 0), guard);
    if (position >= limit && this.#pace.isDue()) this.check();
    return position < limit;
  }

  /** The periodic checks of a reader that finds the ring empty. True if a message has come meanwhile. */
  #looksAgain(): boolean {
    if (!this.#pace.isDueNow()) return false;
    this.check();
    const position = this.port.position;
    const head = this.#ring.head;
    if (head === position) return false;
    if (head > position && this.#isWritten(position)) return true;
    throw this.#ring.region.corrupt(`its head (${head}) does not fit its cells at position ${position}`);
  }

  #isWritten(position: number): boolean {
    const probe = this.#ring.port({ guard: this.#ring.end.address });
    probe.seek(position);
    probe.allow(position + 1, this.#ring.end.state);
    return c.photonGet(probe.address, probe.scratch) !== EMPTY;
  }

  #foundNothing(): false {
    const ring = this.#ring;
    if (this.#gap > 0) this.#reportGap();
    ring.region.assertUsable();
    if (this.#throwsOnLoss && this.#isOrphaned() && this.port.position >= ring.head) {
      throw ring.region.error(
        "PUBLISHER_DEAD",
        "its last publisher went without end(); start another and receive again",
      );
    }
    return false;
  }

  /** The end word is read on both sides, so that a publisher who opens or ends meanwhile is not missed. */
  #isOrphaned(): boolean {
    if (!this.#throwsOnLoss) return false;
    const { end, publishers } = this.#ring;
    const state = end.state;
    const noEndAhead = end.isUnfinished && end.nextFor(this.#endsSeen) === undefined;
    return noEndAhead && !publishers.anyActive() && end.state === state;
  }

  /** Jumps to the oldest message that is left; further, each time that it is overtaken again. */
  #catchUp(laps: number, skipping: boolean): void {
    const ring = this.#ring;
    const { capacity } = ring.config;
    const [position, head] = [this.port.position, ring.head];
    if (head < position + capacity) throw ring.region.corrupt(`its head (${head}) is behind its cells`);
    const kept = skipping ? 1 : Math.max(Math.floor(capacity / 2 ** laps), 1);
    const lost = this.#jump(Math.max(Math.min(head - kept, ring.end.stopFor(this.#endsSeen)), position + 1));
    if (skipping) {
      this.skipped += lost;
    } else if (this.#startMayMove && position === this.#start) {
      this.#start += lost;
      this.commit();
    } else {
      this.lagged += lost;
      this.#gap += lost;
      c.store64(this.#cursor + Row.lagged, this.lagged);
    }
    if (!this.#isNamed) c.store64(this.#cursor + Cursor.position, this.port.position);
  }

  #jump(to: number): number {
    const distance = to - this.port.position;
    this.#sequenceBeforeJump = this.sequence;
    this.#landedAt = to;
    this.port.seek(to);
    return distance;
  }

  #reportGap(): void {
    const lost = this.#gap;
    this.#gap = 0;
    this.#reportLag(lost);
  }

  /** The callback may receive too, or throw; neither may cost the message that is waiting in the scratch. */
  #reportGapBeforeMessage(): void {
    const { port } = this;
    const [position, message] = [port.position, port.bytes.slice()];
    try {
      this.#reportGap();
    } catch (error) {
      if (port.position === position) port.seek(position - 1);
      throw error;
    }
    port.bytes.set(message);
  }

  #end(): never {
    const ring = this.#ring;
    if (this.#gap > 0) this.#reportGap();
    if (!this.#ended && !this.closed) {
      this.#ended = true;
      this.port.stop();
      if (this.#committed === this.port.position) this.#passEnd();
      if (!this.#isDurable) ring.cursors.release(this.#slot.index);
      c.or32(this.#slot.record + Participant.flags, Flags.LEAVING);
      ring.room.wake();
    }
    throw ring.region.error("ENDED", "the stream has ended; subscribe again to follow a later publisher");
  }

  /** With everything before the end finished, a successor waits for the next stream. */
  #passEnd(): void {
    const number = this.#ring.end.nextFor(this.#endsSeen);
    if (number !== undefined) c.store32(this.#cursor + Cursor.endsSeen, number + 1);
  }
}
