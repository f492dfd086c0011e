import {
  c,
  checkOptions,
  checkStored,
  defineKind,
  type Handle,
  integer,
  openRegion,
  optionMismatch,
  type Region,
  type RegionOptions,
  type Rules,
  regionRules,
  subjectOf,
} from "../core/index.ts";
import { Body, type Config, Entry, geometryOf, MAX_HANDLES, MAX_WAITERS, PERMIT } from "./layout.ts";
import { Notified, Waiters } from "./notified.ts";
import { Queue, WAITING_HANDLE } from "./queue.ts";

export interface NotifyOptions extends RegionOptions {
  /** Queued waiters, in all processes together. Default 1,024, at most 16,384; one more is LIMIT. */
  maxWaiters?: number;
  /** Open handles that have ever queued a waiter. Default 128, at most 4,096; one more is LIMIT. */
  maxHandles?: number;
}

const shapeRules: Rules = { maxWaiters: integer(1, MAX_WAITERS), maxHandles: integer(1, MAX_HANDLES) };

const kind = defineKind<Config, Queue>({
  name: "notify",
  noun: "Notify",
  parse(stored) {
    checkStored(stored, shapeRules);
    const { maxWaiters, maxHandles } = stored as Config;
    return { maxWaiters, maxHandles };
  },
  plan: (config) => ({ roles: { [WAITING_HANDLE]: config.maxHandles }, bodyBytes: geometryOf(config).bodyBytes }),
  bind: (region) => new Queue(region),
  inspect(config, body) {
    const entries = body + geometryOf(config).entries;
    let waiters = 0;
    for (let entry = 0; entry < config.maxWaiters; entry++) if (c.load64(entries + entry * Entry.bytes)) waiters++;
    return { published: 0, details: { ...config, waiters, permit: (c.load64(body + Body.state) & PERMIT) !== 0 } };
  },
});

/** Wake-ups without data, between processes. No call on it waits, and notifying allocates nothing. */
export class Notify implements Handle {
  readonly #region: Region<Config, Queue>;
  readonly #queue: Queue;
  readonly #waiters: Waiters;

  /** Creates it or joins it. A stated option that differs from its creator's is CONFIG_MISMATCH. */
  constructor(name: string, options: NotifyOptions = {}) {
    checkOptions(subjectOf(kind, name), options, { ...shapeRules, ...regionRules });
    const { maxWaiters = 1024, maxHandles = 128 } = options;
    this.#region = openRegion(kind, name, {
      options,
      create: { maxWaiters, maxHandles },
      mismatch: (stored) => optionMismatch(stored, options, Object.keys(shapeRules)),
    });
    this.#queue = this.#region.engine;
    this.#waiters = new Waiters(this.#region);
  }

  /** Wakes the longest waiter, or stores the one permit. */
  notifyOne(): void {
    this.#assertUsable();
    this.#queue.notify(false);
  }

  /** Wakes the newest waiter, or stores the one permit. */
  notifyLast(): void {
    this.#assertUsable();
    this.#queue.notify(true);
  }

  /** Completes every Notified made before the call, enabled or not. Never touches the permit. */
  notifyWaiters(): void {
    this.#assertUsable();
    this.#queue.notifyAll();
  }

  /** From now on notifyWaiters reaches it. It joins the queue for notifyOne when it is enabled or awaited. */
  notified(): Notified {
    this.#region.assertUsable();
    return new Notified(this.#waiters);
  }

  /** Cancels its waiters. Pending waits reject with CLOSED, unless notifyWaiters had completed them. */
  close(): void {
    this.#region.close();
  }

  [Symbol.dispose](): void {
    this.close();
  }

  #assertUsable(): void {
    this.#region.tickIfDue();
    this.#region.assertUsable();
  }
}
