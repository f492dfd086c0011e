/**
 * The body of a crossbar bus.
 *
 *     0      signal: topics or participants changed
 *     256    signal: a message was published on any topic, for wildcard streams
 *     512    signal: a block may have come back
 *     768    u64 version: changes with the first signal
 *     896    u32 dry: a bit for each block size that had no free block when last searched (a hint)
 *     1024   u32 topics ever used, u32 segments added, u32 last id, u64 end of the file's used part
 *     1152   the segments added by growth: u64 file offset, u32 block size, u32 block count
 *     ·      a record for each topic: signals, head, end of stream, description, loan slots
 *     ·      a ring for each topic: ringDepth entries, then one for its pinned block
 *     ·      a row for each publisher: id, heartbeat, and a cell for each topic    written by that publisher
 *     ·      a row for each stream: id, pattern, and a cursor for each topic       written by that stream
 *     ·      the first segment's blocks: header with holder bits, payload, room for metadata and digest
 *
 * The message at position p (its ordinal is p + 1) has the entry p % ringDepth: u32 block + 1, and
 * u32 p / ringDepth + 1. A block is in use while it is owned by a publisher, linked from an entry, or held
 * by a stream's bit. There is no free list and no count, so nothing can be left half done.
 *
 *     take      CAS owner 0 -> me; keep it if it is not linked, and then has no holder
 *     commit    CAS the entry at the head to the block; disown it; anybody may then advance the head
 *     hold      read the entry; set my bit; read the entry again, and let go if it changed
 *     evict     CAS owner 0 -> -me on a linked block; if no reliable cursor needs it, CAS its entry to no
 *               block; check the holders
 *     reserve   on a reliable topic: CAS a loan slot 0 -> me; keep it if head + open loans is within
 *               ringDepth of the slowest cursor, and no stream has joined since the cursors were read
 *     join      hold a cursor; count the join; start no earlier than head + open loans - ringDepth, and
 *               after any message that is missing or has a negative owner
 *     pin       the writer owns the block and then looks for holders; a reader holds it and then looks for an owner
 *     repair    clear the participant's owner words, loan slots, cells and bits, before its slot is reused
 *
 * Topics, subscriptions and segments are added under the region's lock, and each appears with one last
 * store: a generation, an id or a count. A death before that store leaves only words that the next writer
 * sets again. A new topic gets the cursors of every matching subscription before it appears.
 */
import { LINE, roundUp, SIGNAL_BYTES } from "../core/index.ts";
import type { Settings } from "./options.ts";

export const PUBLISHER = "publisher";
export const SUBSCRIBER = "subscriber";

export const MAX_SEGMENTS = 256;
export const MAX_URI_BYTES = 255;
/** A block's id is its segment, then this many bits of index. */
export const INDEX_BITS = 20;
export const INDEX_MASK = 2 ** INDEX_BITS - 1;
export const MAX_BLOCK_BYTES = 2 ** 31 - 2 ** 16;
export const NO_BLOCK = -1;

export const Body = {
  changed: 0,
  any: SIGNAL_BYTES,
  freed: 2 * SIGNAL_BYTES,
  version: 768,
  dry: 896,
  usedTopics: 1024,
  addedSegments: 1028,
  lastId: 1032,
  fileEnd: 1040,
  segments: 1152,
} as const;

export const SegmentRecord = { offset: 0, blockSize: 8, count: 12, bytes: 16 } as const;

/** A description too long for its record goes in an annex, appended to the file. */
export const TopicField = {
  published: 0,
  room: SIGNAL_BYTES,
  head: 512,
  joins: 640,
  end: 648,
  /** 0 while the place is free or being rewritten. */
  generation: 720,
  descriptionBytes: 724,
  annexBytes: 728,
  annexOffset: 736,
  drops: 768,
  /** 1 if the last publisher to come or go, bridges aside, called end(). */
  lastEnded: 776,
  description: 896,
  loans: 2048,
} as const;
export const INLINE_DESCRIPTION_BYTES = TopicField.loans - TopicField.description;

export const Entry = { block: 0, lap: 4, bytes: 8 } as const;

export const PublisherRow = { id: 0, heartbeatMs: 8, cells: LINE } as const;
/** `open` is the topic's generation while the publisher has it registered, and negated inside end(). The counters outlive publishers. */
export const PublisherCell = { totalBytes: 0, maxSize: 8, open: 16, bridged: 20, bytes: 24 } as const;

export const StreamRow = { id: 0, reliable: 4, lagged: 8, pattern: LINE, cells: LINE + 256 } as const;
/** A cell starts with core's cursor. `attached` is the topic's generation. */
export const StreamCell = { attached: 16, bytes: 24 } as const;

/** `block` in c/crossbar.c. `link` is the entry, counted over all rings, where it was last committed. */
export const Block = {
  owner: 0,
  link: 4,
  position: 8,
  time: 16,
  length: 24,
  flags: 28,
  publisher: 32,
  holders: 48,
} as const;
/** UNFINISHED marks a pinned block from its loan until it is published. Bits from 256 up come from a hold, and are never stored. */
export const Mark = { ACTIVATION: 1, UNFINISHED: 2, BRIDGED: 4, HELD_BEFORE: 256, MUST_WAKE: 512 } as const;

const CACHE_LINE = 64;

/** The bytes after a block's header. The extra lines also keep large blocks out of each other's cache sets. */
export function roomOf(blockSize: number): number {
  return roundUp(blockSize, CACHE_LINE) + (blockSize < 4096 ? 1 : 5) * CACHE_LINE;
}

export interface Geometry {
  readonly loanSlots: number;
  readonly topics: number;
  readonly topicBytes: number;
  readonly rings: number;
  readonly ringEntries: number;
  readonly publishers: number;
  readonly publisherBytes: number;
  readonly streams: number;
  readonly streamBytes: number;
  readonly blocks: number;
  readonly headerBytes: number;
  readonly bodyBytes: number;
}

export function geometryOf(settings: Settings): Geometry {
  const { maxTopics, maxPublishers, maxSubscribers, ringDepth, blockCount, blockSize } = settings;
  const loanSlots = Math.min(settings.maxLoans, ringDepth);
  const topicBytes = TopicField.loans + roundUp(4 * loanSlots, LINE);
  const ringEntries = roundUp(ringDepth + 1, LINE / Entry.bytes);
  const publisherBytes = PublisherRow.cells + roundUp(maxTopics * PublisherCell.bytes, LINE);
  const streamBytes = StreamRow.cells + roundUp(maxTopics * StreamCell.bytes, LINE);
  const headerBytes = roundUp(Block.holders + 4 * Math.ceil(maxSubscribers / 32), CACHE_LINE);
  const topics = Body.segments + MAX_SEGMENTS * SegmentRecord.bytes;
  const rings = topics + maxTopics * topicBytes;
  const publishers = rings + maxTopics * ringEntries * Entry.bytes;
  const streams = publishers + maxPublishers * publisherBytes;
  const blocks = streams + maxSubscribers * streamBytes;
  const bodyBytes = blocks + blockCount * (headerBytes + roomOf(blockSize));
  const strides = { topicBytes, ringEntries, publisherBytes, streamBytes, headerBytes };
  return { loanSlots, topics, rings, publishers, streams, blocks, bodyBytes, ...strides };
}
