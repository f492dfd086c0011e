import {
  checkOptions,
  openRegion,
  optionMismatch,
  type RegionOptions,
  regionRules,
  subjectOf,
  WAITER,
} from "../core/index.ts";
import { numberedKind } from "../rings/numbered-ring.ts";
import { configOf, type NotificationRef } from "./backlog.ts";
import { NotificationQueue } from "./notification-queue.ts";

const kind = numberedKind("notification-ring", "notification ring");

/**
 * A lossless queue of notifications. The first push makes a handle the writer and the first pop the reader;
 * another live one gets IN_USE. Everything is kept for the first reader.
 */
export class NotificationRing extends NotificationQueue {
  /** Creates it or joins it. The capacity is rounded up to a power of two, at least 2. */
  constructor(name: string, capacity: number, options?: RegionOptions) {
    const subject = subjectOf(kind, name);
    checkOptions(subject, options, regionRules);
    const create = configOf(subject, "the capacity", capacity, {});
    super(
      openRegion(kind, name, { options, create, mismatch: (stored) => optionMismatch(stored, create, ["capacity"]) }),
    );
  }

  /** False if the ring is full. Never waits, and allocates nothing. */
  push(notification: NotificationRef): boolean {
    return this.ends.put(this.ends.stage(notification));
  }

  /** A copy of the oldest notification. Never waits. */
  pop(): NotificationRef | undefined {
    const notification = this.ends.pop();
    if (notification === undefined) this[WAITER].foundNothing();
    return notification;
  }

  /** Pops what is waiting now, and returns how many. If the handler throws, later ones stay in the ring. */
  drainInto(handler: (notification: NotificationRef) => void): number {
    return this.drainTo(handler);
  }
}
