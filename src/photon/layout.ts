/**
 * The body of a photon channel.
 *
 *     0      signal: a message was published, or the publishers changed
 *     256    signal: a reader made room, or the subscribers changed
 *     512    signal: a tracked reader finished a message
 *     768    u64 head: messages published                          written by publishers
 *     896    u64 joins                                             ┐
 *     904    u64 members: changes with each join and repair        │ read on every step, seldom written
 *     912    end of stream                                         ┘
 *     1024   a 128-byte row for each subscriber: cursor, u64 lag   written by that subscriber
 *     ·      u64 × capacity entries, with several producers
 *     ·      cells of `stride` bytes: one u64, then the value
 *
 * The message at position p (its sequence is p + 1) belongs at index p % capacity.
 *
 * One producer: there is a cell for each index, and its word is a stamp: 2p + 1 while the value is being
 * written, then 2p + 2. A reader checks the stamp before and after its copy. A death leaves at most one odd
 * stamp, which the successor overwrites, or a head that is one short, which every reader of it allows for.
 *
 * Several producers: there are capacity + maxPublishers cells, and a cell's word is its u32 owner and the
 * u32 index where it was last committed. An entry is (p / capacity + 1) << shift | cell. A publisher fills
 * a cell that it owns and commits it with one CAS on the entry; anybody may then advance the head. A reader
 * checks the entry before and after its copy. A death leaves at most one owned cell, which repair frees.
 */
import { LINE, roundUp, SIGNAL_BYTES } from "../core/index.ts";

export const Body = {
  published: 0,
  room: SIGNAL_BYTES,
  finished: 2 * SIGNAL_BYTES,
  head: 3 * SIGNAL_BYTES,
  joins: 3 * SIGNAL_BYTES + LINE,
  members: 3 * SIGNAL_BYTES + LINE + 8,
  end: 3 * SIGNAL_BYTES + LINE + 16,
  rows: 3 * SIGNAL_BYTES + 2 * LINE,
} as const;

/** A row starts with its cursor. */
export const Row = { lagged: 16, bytes: LINE } as const;

export const Cell = { stamp: 0, owner: 0, index: 4, value: 8 } as const;
const CACHE_LINE = 64;

export interface Shape {
  readonly capacity: number;
  readonly multiProducer: boolean;
  readonly maxPublishers: number;
  readonly maxSubscribers: number;
}

export interface Geometry {
  readonly capacity: number;
  /** The value's size in u64 words. */
  readonly words: number;
  readonly stride: number;
  readonly cellCount: number;
  readonly shift: number;
  /** Undefined with one producer. */
  readonly entries: number | undefined;
  readonly cells: number;
  readonly bodyBytes: number;
}

export function geometryOf({ capacity, multiProducer, maxPublishers, maxSubscribers }: Shape, size: number): Geometry {
  const stride = roundUp(Cell.value + size, CACHE_LINE);
  const cellCount = capacity + (multiProducer ? maxPublishers : 0);
  const entries = Body.rows + maxSubscribers * Row.bytes;
  const cells = entries + (multiProducer ? roundUp(8 * capacity, LINE) : 0);
  return {
    capacity,
    words: Math.ceil(size / 8),
    stride,
    cellCount,
    shift: 32 - Math.clz32(cellCount - 1),
    entries: multiProducer ? entries : undefined,
    cells,
    bodyBytes: cells + cellCount * stride,
  };
}
