import { allocate, BaseReceiver, callback, checkValue, integer, WAITER, within } from "../core/index.ts";
import type { Access } from "../schema/internal.ts";
import { Reader, type ReaderOptions } from "./reader.ts";
import type { Ring } from "./ring.ts";

/** A batch is copied out of the ring in pieces of this size, which stay in the first-level cache. */
const PIECE_BYTES = 8192;
const batchRule = integer(0, Number.MAX_SAFE_INTEGER);

/** Receives copies of a channel's values; they are safe to keep. */
export class Subscriber<T> extends BaseReceiver<T> {
  readonly #ring: Ring;
  readonly #access: Access<T>;
  readonly #reader: Reader;
  readonly #view: DataView;
  readonly #autoCommits: boolean;
  #piece: { readonly address: number; readonly view: DataView } | undefined;

  /** Use `channel.subscribe()` or one of its relatives. */
  constructor(ring: Ring, access: Access<T>, options: ReaderOptions) {
    const reader = new Reader(ring, options);
    super(ring.region.subject, reader);
    this.#ring = ring;
    this.#access = access;
    this.#reader = reader;
    this.#view = reader.port.view;
    this.#autoCommits = reader.autoCommits;
    ring.region.attach(this);
  }

  get pending(): number {
    return this.#reader.pending;
  }

  get totalReceived(): number {
    return this.#reader.received;
  }

  get totalSkipped(): number {
    return this.#reader.skipped;
  }

  get totalLagged(): number {
    return this.#reader.lagged;
  }

  /** Of the message last received, counting from 1; 0 before the first. */
  get sequence(): number {
    return this.#reader.sequence;
  }

  get publisherAlive(): boolean {
    this.#reader.assertOpen();
    return this.#ring.publishers.anyAlive();
  }

  tryRecv(): T | undefined {
    return this.#next() ? this.#decode(this.#view, 0) : undefined;
  }

  /** For struct types: fills `target` and allocates nothing. Never waits. */
  tryRecvInto(target: [T] extends [object] ? T : never): boolean {
    const { readInto } = this.#access;
    if (readInto === undefined || typeof target !== "object" || target === null) this.#refuseTarget();
    if (!this.#next()) return false;
    try {
      readInto(this.#view, 0, target);
    } catch (error) {
      throw within(this.subject, error);
    }
    return true;
  }

  /** Up to `max` of the messages that are waiting. Never waits; stops before a gap, so that onLag comes in its place. */
  recvBatch(max: number): T[] {
    checkValue(this.subject, "max", max, batchRule);
    this.#reader.assertOpen();
    if (max === 0 || !this.#next()) return [];
    const values = [this.#decode(this.#view, 0)];
    const step = this.#view.byteLength;
    const most = Math.min(max, this.#ring.config.capacity);
    this.#piece ??= pieceOf(Math.max(PIECE_BYTES, step));
    const { address, view } = this.#piece;
    // A type whose decoding can fail goes one by one, so that the messages behind a bad one stay in the ring.
    const perPiece = Math.floor(view.byteLength / step);
    while (values.length < most) {
      const count = this.#reader.getMany(address, Math.min(perPiece, most - values.length));
      if (count === 0) break;
      for (let index = 0; index < count; index++) values.push(this.#decode(view, index * step));
    }
    return values;
  }

  latest(): T | undefined {
    this.autoCommit();
    if (this.#reader.getLatest()) return this.#decode(this.#view, 0);
    this[WAITER].foundNothing();
    return undefined;
  }

  commit(): void {
    this.#reader.assertOpen();
    this.#reader.commit();
  }

  /** Finishes nothing. Pending waits reject with CLOSED, and loops end. */
  close(): void {
    if (this.#reader.closed) return;
    this.#ring.region.detach(this);
    this.#reader.close();
    this[WAITER].close();
  }

  protected take(): T | undefined {
    return this.#reader.get() ? this.#decode(this.#view, 0) : undefined;
  }

  protected override autoCommit(): void {
    if (this.#autoCommits) this.#reader.commit();
  }

  #next(): boolean {
    if (this.#autoCommits) this.#reader.commit();
    if (this.#reader.get()) return true;
    this[WAITER].foundNothing();
    return false;
  }

  #decode(view: DataView, offset: number): T {
    try {
      return this.#access.read(view, offset);
    } catch (error) {
      throw within(this.subject, error);
    }
  }

  #refuseTarget(): never {
    throw this.#ring.region.error(
      "INVALID_ARGUMENT",
      "tryRecvInto needs a struct type and an object to fill; use tryRecv",
    );
  }
}

function pieceOf(byteLength: number): { readonly address: number; readonly view: DataView } {
  const { address, buffer } = allocate(byteLength);
  return { address, view: new DataView(buffer) };
}

/** Logical subscribers that share one read of each slot, and one place on the channel. */
export class SubscriberGroup<T> extends Subscriber<T> {
  readonly size: number;

  /** Use `channel.subscribeGroup(size)`. */
  constructor(ring: Ring, access: Access<T>, options: ReaderOptions, size: number) {
    super(ring, access, options);
    this.size = size;
  }

  /** Hands each waiting message, as one shared object, to all `size` handlers. Returns the number of messages. */
  dispatch(handlers: readonly ((value: T) => void)[]): number {
    const rule = {
      expected: `an array of ${this.size} functions, one for each member`,
      accepts: () => Array.isArray(handlers) && handlers.length === this.size && handlers.every(callback.accepts),
    };
    checkValue(this.subject, "the handlers", handlers, rule);
    let count = 0;
    for (let left = Math.max(this.pending, 1); left > 0; left--, count++) {
      const value = this.tryRecv();
      if (value === undefined) break;
      // Each member sees every message, even if another throws.
      const errors: unknown[] = [];
      for (const handler of handlers) {
        try {
          handler(value);
        } catch (error) {
          errors.push(error);
        }
      }
      if (errors.length > 0) throw errors[0];
      this.autoCommit();
    }
    this[WAITER].foundNothing();
    return count;
  }
}
