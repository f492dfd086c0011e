import { type Address, c, type Slot } from "../core/index.ts";
import type { History } from "./history.ts";
import { ALIGN, Body, ENDED, Header, SKIPPED, Span, WriterRow } from "./layout.ts";
import { type Pipe, packWord, placeIn } from "./pipe.ts";

/** A writer's place: claims one frame at a time, and settles it. Never waits. */
export class Claim {
  readonly slot: Slot;
  /** The frame that is claimed. */
  readonly span: Span;
  readonly #pipe: Pipe;
  readonly #history: History;
  readonly #row: Address;
  readonly #head: Address;
  #state: number;
  /** The head word that this place last wrote, and its position. */
  #word = Number.NaN;
  #end = 0;
  /** Claims may end here without a look at the tail. */
  #limit = 0;

  constructor(pipe: Pipe, history: History, slot: Slot) {
    this.slot = slot;
    this.span = new Span(pipe.geometry.ringBytes);
    this.#pipe = pipe;
    this.#history = history;
    this.#row = pipe.row(slot.index);
    this.#head = pipe.body + Body.head;
    const state = c.load64(this.#row + WriterRow.state);
    // It only counts frames for `list`, so a damaged one starts again.
    this.#state = state >= 0 && state < 2 ** 52 && state % 2 === 0 ? state : 0;
  }

  /** False if there is no room. Throws ENDED. */
  open(length: number): boolean {
    const { span } = this;
    const row = this.#row;
    for (;;) {
      const word = c.load64(this.#head);
      const start = word === this.#word ? this.#end : this.#follow(word);
      span.startAt(start);
      span.fit(length);
      const { end } = span;
      if (end > this.#limit && !this.#makeRoom(end)) return false;
      c.store64(row + WriterRow.end, end);
      c.store64(row + WriterRow.start, start);
      c.store64(row + WriterRow.state, this.#state + 1);
      const mine = packWord(end / ALIGN, 2 * this.slot.index);
      // Pairs with the load of the head in `settledEnd`, which then finds the row open.
      if (c.cas64(this.#head, word, mine)) {
        this.#word = mine;
        this.#end = end;
        return true;
      }
      this.#close();
    }
  }

  /** Makes the frame readable, or with the id SKIPPED passes over it. */
  settle(length: number, writerId: number): void {
    const header = this.#pipe.ring + this.span.header;
    c.store32(header + Header.length, length);
    c.store32(header + Header.writerId, writerId);
    if (writerId !== SKIPPED) this.#state += 2;
    this.#close();
  }

  /** An open row stops readers, and also writers that have come round to it. */
  #close(): void {
    c.store64(this.#row + WriterRow.state, this.#state);
    this.#pipe.settled.wake();
    this.#pipe.room.wake();
  }

  #follow(word: number): number {
    const pipe = this.#pipe;
    const head = pipe.headOf(word);
    if (word & ENDED) throw pipe.refusal("ENDED");
    if (placeIn(word) !== this.slot.index) pipe.confirm(word, head);
    return head;
  }

  #makeRoom(end: number): boolean {
    const pipe = this.#pipe;
    const { ringBytes } = pipe.geometry;
    if (!this.#history.reclaim(end - ringBytes, this.slot.index)) return false;
    this.#limit = pipe.tail + ringBytes;
    return true;
  }
}
