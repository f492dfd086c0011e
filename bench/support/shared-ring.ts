import type { Triple } from "./floor.ts";

const SLOTS = 1024;
const [HEAD, TAIL, FIRST] = [0, 32, 32];

/** A spinning single-producer ring on a SharedArrayBuffer, as one would write it between two threads. */
export class SharedRing {
  static readonly bytes = 8 * (FIRST + 3 * SLOTS);
  readonly #words: Int32Array;
  readonly #values: Float64Array;
  #position = 0;
  #limit = 0;

  constructor(buffer: SharedArrayBuffer) {
    this.#words = new Int32Array(buffer);
    this.#values = new Float64Array(buffer);
  }

  put({ a, b, c }: Triple): void {
    while (this.#position >= this.#limit) this.#limit = Atomics.load(this.#words, TAIL) + SLOTS;
    const at = FIRST + 3 * (this.#position % SLOTS);
    this.#values[at] = a;
    this.#values[at + 1] = b;
    this.#values[at + 2] = c;
    Atomics.store(this.#words, HEAD, ++this.#position);
  }

  get(into: Triple): void {
    while (this.#position >= this.#limit) this.#limit = Atomics.load(this.#words, HEAD);
    const at = FIRST + 3 * (this.#position % SLOTS);
    into.a = this.#values[at] as number;
    into.b = this.#values[at + 1] as number;
    into.c = this.#values[at + 2] as number;
    Atomics.store(this.#words, TAIL, ++this.#position);
  }
}
