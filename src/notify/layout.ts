/**
 * The body of a Notify.
 *
 *     0      u64 state: version, permit, and at most one pending move    changed by CAS, by anybody
 *     128    u64 epoch: calls of notifyWaiters so far
 *     256    one bit for each entry that may be in the queue             written by the entry's owner
 *     ·      an entry for each waiter: u64 (ticket, owner, status), u64 the epoch that it was made in
 *     ·      a signal for each waiting handle, so that notifyOne wakes one thread
 *
 * An entry is taken by one CAS that names its owner, and only that owner or its repairer frees it. In
 * between, every change of its status is a move: a CAS on the state announces it, and whoever finds it
 * there carries it out before making a move of their own. So nobody waits for a paused or dead process.
 *
 *     JOIN    RESERVED → WAITING
 *     WAKE    WAITING → WOKEN, then wake the owner
 *     DROP    WAITING → SPENT
 *     PASS    WOKEN → SPENT, then in place of finishing, become a WAKE of the next waiter or the permit
 *
 * WAKE, WOKEN and PASS come in two forms, so that what is passed on keeps the order that it was sent in.
 * The permit is set only while no entry is waiting. An entry from an earlier epoch is complete, and is
 * passed over. A ticket is the version at which the entry was taken, which also keeps a late helper's CAS
 * from landing on a later use of the entry. A death leaves entries, which repair cancels as their owner would.
 *
 * All these accesses are sequentially consistent, but for two release stores: an entry's epoch, which the
 * CAS of its JOIN publishes, and the freeing of an entry, which pairs with the CAS that takes it next.
 */
import { LINE, roundUp, SIGNAL_BYTES } from "../core/index.ts";

export const MAX_WAITERS = 2 ** 14;
export const MAX_HANDLES = 2 ** 12;

export const Body = { state: 0, epoch: LINE, bits: 2 * LINE } as const;
export const Entry = { word: 0, epoch: 8, bytes: 16 } as const;

/** The state is version × TICK + PERMIT + entry × 8 + move, and an entry is ticket × TICK + owner × 8 + status. */
export const TICK = 2 ** 18;
export const PERMIT = 2 ** 17;
/** Versions wrap here, where doubles stop being exact. */
export const WRAP = 2 ** 53;

export const Move = { NONE: 0, JOIN: 1, WAKE_FIRST: 2, WAKE_LAST: 3, DROP: 4, PASS_FIRST: 5, PASS_LAST: 6 } as const;
export const Status = { FREE: 0, RESERVED: 1, WAITING: 2, WOKEN_FIRST: 3, WOKEN_LAST: 4, SPENT: 5 } as const;

/** A state's move, or an entry's status. */
export const tagOf = (word: number): number => word & 7;
/** A state's entry, or an entry's owner. */
export const indexOf = (word: number): number => (word & (PERMIT - 1)) >> 3;
/** A state's version, or an entry's ticket, times TICK. */
export const stampOf = (word: number): number => word - (word & (TICK - 1));

export interface Config {
  readonly maxWaiters: number;
  readonly maxHandles: number;
}

export interface Geometry {
  readonly entries: number;
  readonly signals: number;
  readonly bodyBytes: number;
}

export function geometryOf({ maxWaiters, maxHandles }: Config): Geometry {
  const entries = Body.bits + roundUp(maxWaiters / 8, LINE);
  const signals = entries + roundUp(maxWaiters * Entry.bytes, LINE);
  return { entries, signals, bodyBytes: signals + maxHandles * SIGNAL_BYTES };
}
