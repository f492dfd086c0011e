import { type AsyncWait, checkValue, Inbox, integer, type SyncWait, WAITER } from "../core/index.ts";
import type { Fixed } from "../schema/index.ts";
import { type Batch, Feed } from "./feed.ts";
import type { RecordRing } from "./ring.ts";

const rowsRule = integer(1, Number.MAX_SAFE_INTEGER);

/** Gets every record, in batches. Once the last source has closed, iteration finishes and `recv` throws ENDED. */
export class Subscription<T> extends Inbox<Batch<T>> {
  readonly #ring: RecordRing;
  readonly #feed: Feed<T>;

  /** Use `sink.subscribe()`. */
  constructor(ring: RecordRing, type: Fixed<T>) {
    const feed = new Feed(ring, type);
    super(ring.region.subject, feed);
    this.#ring = ring;
    this.#feed = feed;
    ring.region.attach(this);
  }

  /** What is waiting now, or undefined if neither a record nor a higher watermark is. Never waits; allocates. */
  poll(maxRows: number = Number.MAX_SAFE_INTEGER): Batch<T> | undefined {
    checkValue(this.subject, "maxRows", maxRows, rowsRule);
    const batch = this.#feed.take(maxRows);
    if (batch === undefined) this[WAITER].foundNothing();
    return batch;
  }

  /** Waits with the event loop free. Calls are served in order. */
  recv(options?: AsyncWait): Promise<Batch<T>> {
    return this.receive(options);
  }

  /** Blocks the thread. */
  recvSync(options?: SyncWait): Batch<T> {
    return this.receiveSync(options);
  }

  /** Pending waits reject with CLOSED, and loops end. */
  close(): void {
    if (this.#feed.closed) return;
    this.#ring.region.detach(this);
    this.#feed.close();
    this[WAITER].close();
  }

  protected take(): Batch<T> | undefined {
    const batch = this.#feed.take(Number.MAX_SAFE_INTEGER);
    if (batch !== undefined || !this.#feed.isOver) return batch;
    throw this.#ring.region.error("ENDED", "its last source has closed; receive again once there is another");
  }
}
