import {
  type Address,
  c,
  checkOptions,
  openRegion,
  optionMismatch,
  type RegionOptions,
  regionRules,
  subjectOf,
  WAITER,
  within,
} from "../core/index.ts";
import { DONE } from "../photon/port.ts";
import type { Writer } from "../photon/writer.ts";
import { numberedKind } from "../rings/numbered-ring.ts";
import { configOf, type NotificationRef } from "./backlog.ts";
import { NotificationQueue } from "./notification-queue.ts";

const kind = numberedKind("notification-ring", "notification ring");

/**
 * A lossless queue of notifications. The first push makes a handle the writer and the first pop the reader;
 * another live one gets IN_USE. Everything is kept for the first reader.
 */
export class NotificationRing extends NotificationQueue {
  // The hot paths' members are plain ones, which cost less to reach than #private ones. A port is 0 until it is used.
  private readonly write = this.ends.access.write;
  private readonly read = this.ends.access.read;
  private writePort: Address = 0;
  private readPort: Address = 0;
  private writeView!: DataView;
  private readView!: DataView;
  #writer!: Writer;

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
    if (this.writePort === 0) this.#becomeWriter();
    try {
      this.write(this.writeView, 0, notification);
    } catch (error) {
      throw within(this.region.subject, error);
    }
    const result = c.photonPutScratch(this.writePort);
    return result === DONE || this.#writer.finishPut(result, this.#writer.port.scratch);
  }

  /** A copy of the oldest notification. Never waits. */
  pop(): NotificationRef | undefined {
    const isDone = this.readPort !== 0 && c.photonGetScratch(this.readPort) === DONE;
    return isDone ? this.read(this.readView, 0) : this.#popSlowly();
  }

  /** Pops what is waiting now, and returns how many. If the handler throws, later ones stay in the ring. */
  drainInto(handler: (notification: NotificationRef) => void): number {
    return this.drainTo(handler);
  }

  #becomeWriter(): void {
    this.#writer = this.ends.startWriting();
    this.writePort = this.#writer.port.address;
    this.writeView = this.#writer.port.view;
  }

  #popSlowly(): NotificationRef | undefined {
    const { port } = this.ends.startReading();
    this.readPort = port.address;
    this.readView = port.view;
    const notification = this.ends.pop();
    if (notification === undefined) this[WAITER].foundNothing();
    return notification;
  }
}
