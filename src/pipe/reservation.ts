import type { Pipe } from "./pipe.ts";

/** One frame's worth of contiguous shared memory. Later frames wait behind it. Disposed uncommitted, it is skipped. */
export class Reservation implements Disposable {
  readonly #pipe: Pipe;
  readonly #offset: number;
  readonly #length: number;
  readonly #detaches: boolean;
  #bytes: Uint8Array<ArrayBuffer>;
  #settle: ((committed: boolean) => void) | undefined;

  /** Use `writer.reserve(length)`. */
  constructor(pipe: Pipe, offset: number, length: number, settle: (committed: boolean) => void) {
    this.#pipe = pipe;
    this.#offset = offset;
    this.#length = length;
    this.#settle = settle;
    this.#detaches = length > 0 && process.env.SHMBUS_CHECK === "1";
    this.#bytes = this.#view();
  }

  /** The shared memory itself, still holding older frames' bytes. Writing to it after commit damages a later frame. */
  get bytes(): Uint8Array<ArrayBuffer> {
    this.#assertHeld();
    // Reservations share one buffer, so transferring any of them empties the views of all.
    if (this.#bytes.length !== this.#length) this.#bytes = this.#view();
    return this.#bytes;
  }

  /** Never waits, and works after end(), because the frame was accepted before. */
  commit(): void {
    this.#assertHeld();
    this.#pipe.assertUsable();
    this.#release(true);
  }

  /** Readers pass over the frame. Does nothing after commit. */
  cancel(): void {
    this.#release(false);
  }

  [Symbol.dispose](): void {
    this.cancel();
  }

  #view(): Uint8Array<ArrayBuffer> {
    const [pipe, offset, length] = [this.#pipe, this.#offset, this.#length];
    if (this.#detaches) return new Uint8Array(pipe.region.buffer(pipe.geometry.ring + offset, length));
    return pipe.bytes.subarray(offset, offset + length);
  }

  #release(committed: boolean): void {
    const settle = this.#settle;
    if (settle === undefined) return;
    this.#settle = undefined;
    settle(committed);
    if (this.#detaches && !this.#bytes.buffer.detached) this.#bytes.buffer.transfer(0);
  }

  #assertHeld(): void {
    if (this.#settle !== undefined) return;
    throw this.#pipe.region.error(
      "RELEASED",
      "this reservation was committed or cancelled, or its writer was closed; reserve another",
    );
  }
}
