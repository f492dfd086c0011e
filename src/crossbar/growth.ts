/** Larger blocks, in segments appended to the file. Nothing is remapped, so samples stay where they are. */
import { c, hasCode, roundUp } from "../core/index.ts";
import type { Hub } from "./hub.ts";
import { Body, INDEX_MASK, MAX_BLOCK_BYTES, MAX_SEGMENTS, roomOf, SegmentRecord } from "./layout.ts";
import { defaultBlockCount } from "./options.ts";
import type { Shelf } from "./shelf.ts";

export type OnResize = (oldBlockSize: number, newBlockSize: number) => boolean;

const FEW = 4;
const STEP_BYTES = 2 ** 25;
/** A message goes in a block this many times too large only if no better one can be added. */
const WASTE = 4;
const PAGE = 4096;

/** Appends bytes to the file and returns their offset. The caller holds the region's lock. */
export function append({ region, tables }: Hub, byteLength: number): number {
  const word = region.body + Body.fileEnd;
  const used = c.load64(word);
  if (used > region.image.probe.restat().size) throw tables.corrupt(`it uses ${used} bytes, more than its file has`);
  const offset = roundUp(Math.max(used, region.image.mapping.byteLength), PAGE);
  region.grow(offset + byteLength);
  c.store64(word, offset + byteLength);
  return offset;
}

function bytesLeft({ pool, tables }: Hub): number {
  if (pool.segments.length === MAX_SEGMENTS) return 0;
  return pool.segments.reduce((left, { blockSize, count }) => left - blockSize * count, tables.settings.maxBytes);
}

/** Adds up to `wanted` blocks, unless somebody else has just added some. False if maxBytes allows none. */
function addSegment(hub: Hub, blockSize: number, wanted: number): boolean {
  const { region, pool, tables } = hub;
  const known = pool.segments.length;
  const count = Math.min(wanted, Math.floor(bytesLeft(hub) / blockSize));
  if (count < 1) return false;
  region.exclusively(() => {
    pool.sync();
    if (pool.segments.length > known) return;
    const record = region.body + Body.segments + known * SegmentRecord.bytes;
    const stride = tables.geometry.headerBytes + roomOf(blockSize);
    const reserve = (blocks: number): void => {
      c.store64(record + SegmentRecord.offset, append(hub, blocks * stride));
      c.store32(record + SegmentRecord.count, blocks);
    };
    try {
      reserve(count);
    } catch (error) {
      if (count === 1 || !hasCode(error, "NO_SPACE")) throw error;
      reserve(1);
    }
    c.store32(record + SegmentRecord.blockSize, blockSize);
    c.store32(region.body + Body.addedSegments, known);
  });
  pool.sync();
  pool.forgetDryness();
  pool.freed.wake();
  return true;
}

export function canExtend(hub: Hub, shelf: Shelf): boolean {
  return shelf !== hub.pool.base && bytesLeft(hub) >= shelf.first.blockSize;
}

/** How many blocks to add to `count` of that size. */
export function stepOf(count: number, blockSize: number): number {
  return Math.max(Math.min(count, Math.floor(STEP_BYTES / blockSize), INDEX_MASK), FEW);
}

/** Adds blocks to a shelf that growth made. False if it cannot have more. */
export function extend(hub: Hub, shelf: Shelf): boolean {
  const { blockSize } = shelf.first;
  return shelf !== hub.pool.base && addSegment(hub, blockSize, stepOf(shelf.count, blockSize));
}

/** Adds blocks for the sake of history, up to what a bus of that block size would start with. */
export function extendForHistory(hub: Hub, shelf: Shelf): boolean {
  if (shelf === hub.pool.base || !shelf.growsForHistory) return false;
  try {
    const enough = Math.min(defaultBlockCount(shelf.first.blockSize), Math.max(hub.tables.settings.blockCount, FEW));
    shelf.growsForHistory = shelf.count < enough && extend(hub, shelf);
  } catch (error) {
    if (!hasCode(error, "NO_SPACE") && !hasCode(error, "TIMEOUT")) throw error;
    shelf.growsForHistory = false;
  }
  return shelf.growsForHistory;
}

/** The shelf for a payload of `size` bytes, which may be a new one. A string says why there is none. */
export function shelfFor(hub: Hub, size: number, extraBytes: number, onResize: OnResize | undefined): Shelf | string {
  const { pool, tables } = hub;
  const { fixedSize, maxBytes } = tables.settings;
  const needed = size + extraBytes;
  for (let asked = false; ; asked = true) {
    pool.sync();
    const fitting = pool.shelves.find(({ first }) => first.capacity(extraBytes) >= size);
    if (fitting !== undefined && fitting.first.blockSize <= WASTE * needed) return fitting;
    const largest = (pool.shelves.at(-1) as Shelf).first.blockSize;
    const limit = `the largest block has ${largest} bytes, metadata and digest take ${extraBytes}, and`;
    if (fixedSize) return fitting ?? `${limit} fixedSize is set; create the bus with a larger blockSize`;
    if (needed > MAX_BLOCK_BYTES) return `no block can have more than ${MAX_BLOCK_BYTES} bytes; split the message`;
    const least = roomOf(size) - extraBytes >= size && size > tables.settings.blockSize ? size : needed;
    const rounded = Math.min(2 ** Math.ceil(Math.log2(least)), MAX_BLOCK_BYTES);
    const blockSize = 2 * rounded <= bytesLeft(hub) ? rounded : least;
    if (fitting !== undefined && fitting.first.blockSize <= blockSize) return fitting;
    if (blockSize > bytesLeft(hub)) {
      return fitting ?? `${limit} maxBytes (${maxBytes}) allows no such block; create the bus with a larger maxBytes`;
    }
    if (!asked && fitting === undefined && onResize?.(largest, blockSize) === false) {
      return `${limit} onResize refused ${blockSize}; send less, or let it return true`;
    }
    hub.region.assertUsable();
    addSegment(hub, blockSize, FEW);
  }
}
