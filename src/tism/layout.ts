/**
 * A cell is one file with the name that native tism programs use. They map only its first part.
 *
 *     0     u64  data size                 ┐
 *     8     u8, u8, u16  version 2.1.0     │
 *     16    u64  writes so far             │ the native segment; offsets from the lock
 *     24    u8   closed ("zombie")         │ on are the C compiler's, see c/tism.c
 *     32    pthread_rwlock_t               │
 *     ·     timespec of the last write     │
 *     ·     data                           ┘
 *     ·     the header of every region     (128-aligned; absent if the owner is native)
 *     body  0     u64  latest: the count of the newest whole value
 *           128   the signal that readers sleep on
 *           384   spares, a power of two: u64 stamp, timespec, data
 *
 * Only the holder of the owner's slot writes any of these but the lock and the signal.
 *
 *     write n   stamp of spare n = 0; fill it; stamp = n; latest = n (the commit); mirror; wake
 *     read      n = latest; copy spare n; accept if its stamp is still n
 *     mirror    try the native write lock; copy time, count and data of the latest spare; unlock
 *
 * - Our readers hold nothing and never look at the native data, so no reader delays anybody.
 * - A death before the commit leaves a spare that nobody reads. A death in the mirror leaves the native
 *   lock shut over torn data; the repair inherits the lock, mirrors again and opens it.
 * - A new cell is closed until its first value is in place. An owner that dies does not close it.
 * - A native owner's segment is mapped read-only, and read with its count and lock as a sequence lock.
 */
import { c, LINE, roundUp, SIGNAL_BYTES } from "../core/index.ts";

export const Native = { size: 0, major: 8, count: 16, closed: 24, fixedBytes: 32 } as const;
export const NATIVE_MAJOR = 2;

export const Body = { latest: 0, signal: LINE, spares: LINE + SIGNAL_BYTES } as const;
export const SPARE_HEADER_BYTES = 24;

/** A copy fails only if the writer laps it. Small values are written faster, so they get more spares. */
const FEWEST_SPARES = 4;
const MOST_SPARES = 64;
const SPARES_BYTES = 64 * 1024;

export interface Geometry {
  readonly stride: number;
  readonly spares: number;
  readonly bodyBytes: number;
}

export function geometryOf(dataSize: number): Geometry {
  const stride = roundUp(SPARE_HEADER_BYTES + dataSize, LINE);
  let spares = MOST_SPARES;
  while (spares > FEWEST_SPARES && spares * stride > SPARES_BYTES) spares /= 2;
  return { stride, spares, bodyBytes: Body.spares + spares * stride };
}

export function nativeBytes(dataSize: number): number {
  return c.tismDataOffset() + dataSize;
}

export function trailerOffset(dataSize: number): number {
  return roundUp(nativeBytes(dataSize), LINE);
}
