import {
  type AsyncWait,
  callback,
  checkValue,
  type Handle,
  type Region,
  WAITER,
  type Waitable,
  Waiter,
} from "../core/index.ts";
import type { Config } from "../photon/options.ts";
import type { Ring } from "../photon/ring.ts";
import { Ends, type NotificationRef } from "./backlog.ts";

/** What the ring and the hub have in common. */
export abstract class NotificationQueue implements Handle, Waitable {
  readonly [WAITER]: Waiter;
  /** A power of two. */
  readonly capacity: number;
  protected readonly region: Region<Config, Ring>;
  protected readonly ends: Ends;

  protected constructor(region: Region<Config, Ring>) {
    this.region = region;
    this.capacity = region.config.capacity;
    this.ends = new Ends(region.engine);
    this[WAITER] = new Waiter(region.subject, "a notification", this.ends);
  }

  /** Notifications that are waiting to be read. */
  get length(): number {
    return this.ends.length;
  }

  get isEmpty(): boolean {
    return this.ends.length === 0;
  }

  /** Resolves when a notification is waiting, or there is an error to report. Takes nothing. */
  ready(options?: AsyncWait): Promise<void> {
    return this[WAITER].until(() => this.ends.length > 0 || undefined, options).then(() => {});
  }

  /** A descriptor for a foreign poll loop: readable when there may be a notification; drain until empty. */
  fd(): number {
    return this[WAITER].fd();
  }

  /** Pending waits reject with CLOSED. What is unread stays for the next reader, while the region lasts. */
  close(): void {
    this.region.close();
    this[WAITER].close();
  }

  [Symbol.dispose](): void {
    this.close();
  }

  protected drainTo(handler: (notification: NotificationRef) => void): number {
    if (typeof handler !== "function") checkValue(this.region.subject, "the handler", handler, callback);
    this.ends.startReading();
    const waiting = this.ends.length;
    let count = 0;
    for (; count < waiting && !this.region.closed; count++) {
      const notification = this.ends.pop();
      if (notification === undefined) break;
      handler(notification);
    }
    if (count === 0 && waiting > 0)
      throw this.region.corrupt("its head counts notifications that are not in its cells");
    if (count === 0) this.region.tickIfDue();
    this[WAITER].foundNothing();
    return count;
  }
}
