import {
  type AsyncWait,
  c,
  checkAsyncWait,
  checkSyncWait,
  checkValue,
  Flags,
  fairly,
  type Handle,
  hasCode,
  Participant,
  type Rule,
  type SyncWait,
  Waiter,
  within,
} from "../core/index.ts";
import { PUBLISHER } from "../photon/ring.ts";
import { Writer } from "../photon/writer.ts";
import type { Access } from "../schema/internal.ts";
import type { RecordRing } from "./ring.ts";
import { Staging } from "./staging.ts";
import { logWatermark } from "./watermarks.ts";

const timeRule: Rule = { expected: "a finite number", accepts: Number.isFinite };
const batchRule: Rule = { expected: "an array of records", accepts: Array.isArray };
/** The most that one pushBatch encodes. */
const MAX_BATCH_BYTES = 2 ** 30;
const nothing = (): void => {};

function join(ring: RecordRing): Writer {
  try {
    return new Writer(ring);
  } catch (error) {
    if (!hasCode(error, "LIMIT") && !hasCode(error, "IN_USE")) throw error;
    const places = `all ${ring.config.maxPublishers} source places are taken`;
    throw ring.region.error("LIMIT", `${places}; close one or create it with a larger maxSources`);
  }
}

/** Copies records into a stream. A record that is refused is not pushed, nor any part of it. */
export class Source<T> implements Handle {
  readonly #ring: RecordRing;
  readonly #access: Access<T>;
  readonly #writer: Writer;
  readonly #room: Waiter;
  readonly #batch = new Staging();
  readonly #part = { close: () => this.close(), removed: () => this.#writer.port.stop() };
  #time = Number.NEGATIVE_INFINITY;
  #closed = false;

  /** Use `stream.source()`. */
  constructor(ring: RecordRing, access: Access<T>) {
    const signals = [ring.room];
    this.#ring = ring;
    this.#access = access;
    this.#writer = join(ring);
    this.#room = new Waiter(ring.region.subject, "room", {
      isReady: () => false,
      signals: () => signals,
      check: () => void this.#writer.check(),
    });
    ring.region.attach(this.#part);
  }

  /** Never waits and allocates nothing. False if there is no room, which is also so while earlier pushes wait. */
  tryPush(record: T): boolean {
    const { port } = this.#writer;
    if (this.#closed) this.#assertOpen();
    this.#encode(port.view, 0, record);
    return this.#isNext() && this.#writer.put(port.scratch);
  }

  /** Waits for room with the event loop free. Pushes keep their order, and carry the record as it was at the call. */
  push(record: T, options?: AsyncWait): Promise<void> {
    try {
      checkAsyncWait(this.#ring.region.subject, options);
      if (this.tryPush(record)) return fairly(undefined);
    } catch (error) {
      return Promise.reject(error);
    }
    return this.#room.until(this.#retry(), options).then(nothing);
  }

  /** Blocks the thread until there is room. */
  pushSync(record: T, options?: SyncWait): void {
    checkSyncWait(this.#ring.region.subject, options);
    if (!this.tryPush(record)) this.#room.untilSync(this.#retry(), options);
  }

  /** Never waits; returns how many fitted, from the first. If one that could fit is refused, none is pushed. */
  pushBatch(records: readonly T[]): number {
    checkValue(this.#ring.region.subject, "the batch", records, batchRule);
    this.#assertOpen();
    const step = this.#writer.port.view.byteLength;
    const count = Math.min(records.length, this.#ring.config.capacity, Math.floor(MAX_BATCH_BYTES / step));
    this.#batch.ensure(count * step);
    const { view, address } = this.#batch;
    for (let index = 0; index < count; index++) this.#encode(view, index * step, records[index] as T);
    return this.#isNext() ? this.#writer.putMany(address, count) : 0;
  }

  /**
   * Event time reached; it only rises, so a lower one is ignored. It follows every earlier push, those that still
   * wait too. Needs no room and never waits.
   */
  watermark(time: number): void {
    checkValue(this.#ring.region.subject, "the watermark", time, timeRule);
    this.#ring.region.tickIfDue();
    this.#assertOpen();
    if (time <= this.#time) return;
    this.#time = time;
    const log = (): true => {
      this.#assertOpen();
      logWatermark(this.#ring, this.#writer.index, time);
      return true;
    };
    if (this.#isNext()) log();
    else this.#room.until(log, undefined).catch(nothing);
  }

  /** Pushes that still wait reject with CLOSED. If no source is left, subscriptions end after their backlog. */
  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    const { region, publishers } = this.#ring;
    region.detach(this.#part);
    // Those that died earlier go first, so that this one counts as the last.
    region.participants.reap(PUBLISHER);
    c.or32(publishers.slot(this.#writer.index).record + Participant.flags, Flags.LEAVING);
    this.#writer.close();
    this.#room.close();
  }

  [Symbol.dispose](): void {
    this.close();
  }

  #isNext(): boolean {
    return this.#room.queued === 0 || this.#room.serveQueued();
  }

  /** An attempt to push the record that was last encoded. */
  #retry(): () => true | undefined {
    const copy = this.#writer.port.bytes.slice();
    return () => {
      this.#assertOpen();
      return this.#writer.put(copy) || undefined;
    };
  }

  #encode(view: DataView, offset: number, record: T): void {
    try {
      this.#access.write(view, offset, record);
    } catch (error) {
      throw within(this.#ring.region.subject, error);
    }
  }

  #assertOpen(): void {
    if (this.#closed) throw this.#ring.region.error("CLOSED", "this source is closed; make a new one");
    this.#ring.region.assertUsable();
  }
}
