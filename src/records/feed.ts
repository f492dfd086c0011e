import { c, Pace, type Signal, type WaitedSource, within } from "../core/index.ts";
import { Reader } from "../photon/reader.ts";
import { PUBLISHER, SUBSCRIBER } from "../photon/ring.ts";
import type { Fixed } from "../schema/index.ts";
import { type Columns, Transposer } from "./columns.ts";
import type { RecordRing } from "./ring.ts";
import { Staging } from "./staging.ts";
import { Watermarks } from "./watermarks.ts";

/** Copies of some records, column by column, in the shape that apache-arrow's tableFromArrays takes. */
export interface Batch<T> {
  /** 0 when only the watermark has risen. */
  length: number;
  columns: Columns<T>;
  /** The highest whose earlier records are all in this batch or in those before it. Undefined before the first. */
  watermark: number | undefined;
}

/** A batch holds no more encoded bytes than this, unless one record does. */
const MAX_BATCH_BYTES = 16 * 1024 * 1024;

/** A subscription's place on the ring: makes batches, and never waits. */
export class Feed<T> implements WaitedSource {
  readonly reader: Reader;
  readonly #ring: RecordRing;
  readonly #transposer: Transposer<T>;
  readonly #watermarks: Watermarks;
  readonly #rows = new Staging();
  readonly #pace = new Pace();
  readonly #step: number;
  /** The rows that have left the ring and are in no batch yet. There are none, unless one could not be decoded. */
  #from = 0;
  #to = 0;
  #told: number | undefined;

  constructor(ring: RecordRing, type: Fixed<T>) {
    this.#ring = ring;
    this.#step = 8 * ring.geometry.words;
    this.#transposer = new Transposer(ring.region.subject, type, this.#step);
    this.#watermarks = new Watermarks(ring);
    ring.region.assertUsable();
    ring.region.participants.reap(SUBSCRIBER);
    this.reader = new Reader(ring, { from: "oldest", notBefore: () => ring.cursors.slowest() });
  }

  /** The sources are gone for good, and everything of theirs is delivered. */
  get isOver(): boolean {
    return this.#ring.isFinished && !this.#hasNews();
  }

  take(maxRows: number): Batch<T> | undefined {
    if (this.#from === this.#to) this.#fetch(Math.min(maxRows, Math.ceil(MAX_BATCH_BYTES / this.#step)));
    else this.reader.assertOpen();
    if (this.#from === this.#to && this.#watermark() === this.#told) {
      if (this.#pace.isDue()) this.check();
      this.#ring.region.assertUsable();
      return undefined;
    }
    const { length, columns } = this.#transpose(Math.min(maxRows, this.#to - this.#from));
    this.#from += length;
    this.#told = this.#watermark();
    return { length, columns, watermark: this.#told };
  }

  isReady(): boolean {
    return this.#hasNews() || this.#ring.region.removed || this.#ring.isFinished;
  }

  signals(): readonly Signal[] {
    return this.reader.signals();
  }

  /** A source that was killed in close() may be all that keeps the stream from ending. */
  check(): void {
    if (this.reader.closed) return;
    this.reader.check();
    this.#ring.region.participants.reap(PUBLISHER);
  }

  #hasNews(): boolean {
    return this.#from < this.#to || this.reader.pending > 0 || this.#watermark() !== this.#told;
  }

  #watermark(): number | undefined {
    return this.#watermarks.at(this.reader.port.position - (this.#to - this.#from));
  }

  #fetch(most: number): void {
    const { reader } = this;
    const step = this.#step;
    const count = Math.min(reader.pending, most);
    this.#rows.ensure(count * step);
    this.#from = this.#to = 0;
    while (this.#to < count) {
      this.#to += reader.getMany(this.#rows.address + this.#to * step, count - this.#to);
      if (this.#to === count || !reader.get()) break;
      c.copy(this.#rows.address + this.#to++ * step, reader.port.scratch, step);
    }
  }

  #transpose(count: number): { length: number; columns: Columns<T> } {
    try {
      return this.#transposer.transpose(this.#rows, this.#from, count);
    } catch (error) {
      this.#from++;
      throw within(this.#ring.region.subject, error);
    }
  }
}
