import { BadFrame, type Part } from "./frame.ts";

/** The least that a part is charged, so that tiny ones are bounded too. */
const LEAST_CHARGE = 64;

interface Unfinished {
  readonly id: string;
  readonly total: number;
  readonly pieces: Uint8Array[];
  readonly tags: number[];
  length: number;
  lastMs: number;
}

/** Joins parts, one parcel at a time for each source. A part's tag is a number of the caller's. */
export class Joiner {
  bytes = 0;
  readonly #limit: number;
  readonly #remedy: string;
  readonly #release: (tags: readonly number[]) => void;
  readonly #unfinished = new Map<string, Unfinished>();

  /** `release` is told of the parts that were given up. */
  constructor(limit: number, remedy: string, release: (tags: readonly number[]) => void = () => {}) {
    this.#limit = limit;
    this.#remedy = remedy;
    this.#release = release;
  }

  /** The whole body, once this was its last part. Throws BadFrame, and then holds nothing of that parcel. */
  add(source: string, part: Part, data: Uint8Array, tag = 0): { body: Uint8Array; tags: number[] } | undefined {
    let parcel = this.#unfinished.get(source);
    if (parcel?.id !== part.id && part.offset === 0) {
      this.drop(source);
      parcel = { id: part.id, total: part.total, pieces: [], tags: [], length: 0, lastMs: 0 };
      this.#unfinished.set(source, parcel);
    }
    const isNext = parcel?.id === part.id && part.offset + data.length > parcel.length;
    if (parcel === undefined || !isNext || part.offset > parcel.length || part.total !== parcel.total) {
      if (isNext) this.drop(source);
      this.#release([tag]);
      return undefined;
    }
    // A part that is sent again may be cut differently, for another server's limit.
    const piece = data.subarray(parcel.length - part.offset);
    if (part.total > this.#limit || this.bytes + piece.length > this.#limit) {
      this.drop(source);
      throw new BadFrame(`joining its ${part.total} bytes would buffer more than ${this.#limit}; ${this.#remedy}`);
    }
    // A small view would keep the whole of a socket's buffer.
    parcel.pieces.push(piece.length * 2 < piece.buffer.byteLength ? new Uint8Array(piece) : piece);
    parcel.tags.push(tag);
    parcel.length += piece.length;
    parcel.lastMs = performance.now();
    this.bytes += Math.max(piece.length, LEAST_CHARGE);
    if (parcel.length < parcel.total) return undefined;
    this.#remove(source, parcel);
    return { body: Buffer.concat(parcel.pieces), tags: parcel.tags };
  }

  drop(source: string): void {
    const parcel = this.#unfinished.get(source);
    if (parcel === undefined) return;
    this.#remove(source, parcel);
    this.#release(parcel.tags);
  }

  dropIdle(ms: number): void {
    for (const [source, { lastMs }] of this.#unfinished) if (performance.now() - lastMs > ms) this.drop(source);
  }

  #remove(source: string, { pieces }: Unfinished): void {
    this.#unfinished.delete(source);
    for (const { length } of pieces) this.bytes -= Math.max(length, LEAST_CHARGE);
  }
}
