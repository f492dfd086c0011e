import { type Address, c, StreamEnd } from "../core/index.ts";
import type { Description } from "./description.ts";
import { Entry, NO_BLOCK, PublisherCell, StreamCell, TopicField } from "./layout.ts";
import type { Tables } from "./tables.ts";

/** One generation of a topic's place. It only reads, so it serves a read-only mapping too. */
export class TopicRecord {
  readonly index: number;
  readonly generation: number;
  readonly description: Description;
  readonly address: Address;
  readonly ring: Address;
  readonly depth: number;
  readonly end: StreamEnd;
  /** The bytes of metadata and digest at the end of each of its blocks. */
  readonly extraBytes: number;
  /** No message before this position is retained. A hint, private to this handle. */
  tail = 0;
  readonly #tables: Tables;
  readonly #loanSlots: number;

  constructor(tables: Tables, index: number, generation: number, description: Description) {
    this.index = index;
    this.generation = generation;
    this.description = description;
    this.address = tables.topicAt(index);
    this.ring = tables.ringAt(index);
    this.depth = tables.settings.ringDepth;
    this.end = new StreamEnd(this.address + TopicField.end);
    this.extraBytes = description.metadataSize + description.checksumSize;
    this.#tables = tables;
    this.#loanSlots = tables.geometry.loanSlots;
  }

  /** False once its place has been given to another topic. */
  get isCurrent(): boolean {
    return c.load32(this.address + TopicField.generation) === this.generation;
  }

  /** The number of messages published. */
  get head(): number {
    return this.#count(0);
  }

  /** The head as it will be once every open reliable loan is published. */
  get claimed(): number {
    return this.#count(this.#loanSlots);
  }

  get pinnedEntry(): Address {
    return this.ring + this.depth * Entry.bytes;
  }

  get pinnedBlock(): number {
    return c.load32(this.pinnedEntry) - 1;
  }

  /** Divides, because the remainder of a double is a call into the C library. */
  entryAt(position: number): Address {
    return this.ring + (position - Math.floor(position / this.depth) * this.depth) * Entry.bytes;
  }

  /** Negative before that message is published, 0 while it has its entry, positive afterwards. */
  lapsPast(position: number): number {
    return (c.load32(this.entryAt(position) + Entry.lap) - (Math.floor(position / this.depth) + 1)) | 0;
  }

  /** The block of a message below the head, or NO_BLOCK if it has left the history. */
  blockAt(position: number): number {
    const block = c.load32(this.entryAt(position)) - 1;
    return this.lapsPast(position) === 0 ? block : NO_BLOCK;
  }

  isOpenBy(publisher: number): boolean {
    return c.load32(this.#tables.publisherCell(publisher, this.index) + PublisherCell.open) === this.generation;
  }

  isReadBy(stream: number): boolean {
    return c.load32(this.#tables.streamCell(stream, this.index) + StreamCell.attached) === this.generation;
  }

  #count(loanSlots: number): number {
    const { address } = this;
    const count = c.crossbarClaimed(
      address + TopicField.head,
      this.ring,
      this.depth,
      address + TopicField.loans,
      loanSlots,
    );
    return this.#tables.checked(count, "head");
  }
}
