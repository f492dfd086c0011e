import type { Handle } from "../core/index.ts";
import { SUBSCRIBER } from "../photon/ring.ts";
import type { Fixed } from "../schema/index.ts";
import { accessOf } from "../schema/internal.ts";
import type { RecordRing } from "./ring.ts";
import { Source } from "./source.ts";
import { Subscription } from "./subscription.ts";

/** Records wait for a subscriber; every subscriber gets every record, with no distribution step. */
export class Sink<T> {
  readonly schema: Fixed<T>;
  readonly #ring: RecordRing;

  /** Use `stream.sink`. */
  constructor(ring: RecordRing, schema: Fixed<T>) {
    this.schema = schema;
    this.#ring = ring;
  }

  /** Live subscriptions, in every process. Asks the kernel about each. */
  get subscriberCount(): number {
    this.#ring.region.assertUsable();
    return this.#ring.subscriberCount;
  }

  get mode(): "single" | "broadcast" {
    return this.subscriberCount > 1 ? "broadcast" : "single";
  }

  /** Records that the slowest subscription has not received, or that wait for the next one. */
  get pending(): number {
    const { region, cursors, capacity } = this.#ring;
    region.assertUsable();
    region.participants.reap(SUBSCRIBER);
    const oldest = cursors.slowest();
    return Math.min(Math.max(this.#ring.total - oldest, 0), capacity);
  }

  /** There was a source, none is left, and nothing is pending. */
  get isDisconnected(): boolean {
    this.#ring.region.assertUsable();
    return this.#ring.isDeserted && this.pending === 0;
  }

  /** Starts at the oldest pending record, and holds sources back from then on. */
  subscribe(): Subscription<T> {
    return new Subscription(this.#ring, this.schema);
  }
}

/** A handle on a record stream. Closing it closes the sources and subscriptions made from it. */
export class Stream<T> implements Handle {
  readonly name: string;
  readonly capacity: number;
  readonly sink: Sink<T>;
  readonly #ring: RecordRing;

  /** Use `records.create()` or `records.open()`. */
  constructor(ring: RecordRing, type: Fixed<T>) {
    this.name = ring.region.name;
    this.capacity = ring.capacity;
    this.sink = new Sink(ring, type);
    this.#ring = ring;
  }

  /** LIMIT while `maxSources` are open. */
  source(): Source<T> {
    return new Source(this.#ring, accessOf(this.sink.schema));
  }

  close(): void {
    this.#ring.region.close();
  }

  [Symbol.dispose](): void {
    this.close();
  }
}
