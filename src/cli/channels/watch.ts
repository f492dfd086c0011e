// The loop behind echo and record.

import { setImmediate } from "node:timers/promises";
import type { Invocation, Option } from "../command.ts";
import { sleep } from "../pace.ts";
import { note, warn } from "../terminal.ts";
import { counted, quote } from "../text.ts";
import { hasCode, type Message, type Source, type SourceOptions } from "./driver.ts";
import { find, type Target, targetOf, targetOptions } from "./find.ts";

const LOOK_MS = 50;
const WARN_EVERY_MS = 1000;
const TURN_MS = 10;
const BATCH_MESSAGES = 1024;
const BATCH_BYTES = 256 * 1024;

export const watchOptions: Readonly<Record<string, Option>> = {
  from: { value: "WHERE", help: "Start at the next, oldest or latest message (default: next; a tism cell: latest)" },
  count: { short: "n", value: "N", help: "Stop after N messages" },
  duration: { value: "SECONDS", help: "Stop after this long" },
  wait: { help: "Wait for the channel to appear, and then start at its oldest message" },
  ...targetOptions,
};

export interface Consumer {
  take(message: Message): void;
  /** Called between batches. Nothing is read until it settles. */
  flush?(): Promise<void> | undefined;
}

export class Watch implements Disposable {
  received = 0;
  missed = 0;
  readonly target: Target;
  readonly #count: number;
  readonly #seconds: number | undefined;
  readonly #wait: boolean;
  readonly #options: SourceOptions;
  readonly #stop = new AbortController();
  readonly #signal: AbortSignal;
  #source: Source | undefined;
  #reported = 0;
  #reportDue = 0;

  constructor(invocation: Invocation, lossless: boolean) {
    this.target = targetOf(invocation);
    this.#count = invocation.count("count") ?? Infinity;
    this.#seconds = invocation.number("duration");
    this.#wait = invocation.flag("wait");
    this.#signal = AbortSignal.any([invocation.signal, this.#stop.signal]);
    this.#options = {
      topic: this.target.topic,
      from: invocation.choice("from", ["next", "oldest", "latest"]),
      lossless,
      onMissed: (count) => {
        this.missed += count;
      },
    };
  }

  /** Subscribes. Undefined if it is stopped while it waits for the channel. */
  async open(): Promise<Source | undefined> {
    try {
      this.#source = this.#subscribe(this.#options);
    } catch (error) {
      if (!this.#wait || !hasCode(error, "NOT_FOUND")) throw error;
      note(`Waiting for ${quote(this.target.name)}…`);
      await this.#awaitChannel();
    }
    return this.#source;
  }

  /** Until the stream ends, or the count, the time or a signal says so. It follows a channel that is replaced. */
  async run(consumer: Consumer): Promise<void> {
    const stop = (): void => this.stop();
    if (this.#seconds !== undefined) sleep(this.#seconds * 1000, this.#signal).then(stop, stop);
    try {
      while (this.#source !== undefined && !(await this.#follow(this.#source, consumer))) {
        this.#close();
        await consumer.flush?.();
        warn(`${quote(this.target.name)} was removed or replaced; waiting for its successor`);
        await this.#awaitChannel();
      }
    } finally {
      this.#close();
      await consumer.flush?.();
    }
  }

  stop(): void {
    this.#stop.abort();
  }

  [Symbol.dispose](): void {
    this.stop();
    this.#close();
  }

  #close(): void {
    this.#source?.close();
    this.#source = undefined;
  }

  #subscribe(options: SourceOptions): Source {
    const { region, driver } = find(this.target);
    return driver.watch(region, this.target.location, options);
  }

  async #awaitChannel(): Promise<void> {
    while (this.#source === undefined && !this.#signal.aborted) {
      try {
        await sleep(LOOK_MS, this.#signal);
        this.#source = this.#subscribe({ ...this.#options, from: "oldest" });
      } catch (error) {
        // A mismatch means that it was replaced again, between being found and being opened.
        if (error !== this.#signal.reason && !hasCode(error, "NOT_FOUND", "REMOVED", "TYPE_MISMATCH")) throw error;
      }
    }
  }

  /** False if the channel went away. */
  async #follow(source: Source, consumer: Consumer): Promise<boolean> {
    const signal = this.#signal;
    let limit = this.#count;
    let stopping = false;
    let turnDue = 0;
    try {
      while (this.received < limit) {
        if (signal.aborted && !stopping) {
          // What was published before the stop still belongs to this run.
          limit = Math.min(limit, this.received + source.pending);
          stopping = true;
        }
        const isDry = this.#takeBatch(source, consumer, limit);
        await consumer.flush?.();
        const now = performance.now();
        this.#reportMissed(now);
        if (isDry && stopping) break;
        if (isDry) await source.ready(signal).catch((error) => signal.aborted || Promise.reject(error));
        else if (now >= turnDue) turnDue = await setImmediate(now + TURN_MS);
      }
    } catch (error) {
      if (hasCode(error, "REMOVED")) return false;
      if (!hasCode(error, "ENDED")) throw error;
    }
    return true;
  }

  /** True if nothing more is waiting. */
  #takeBatch(source: Source, consumer: Consumer, limit: number): boolean {
    const last = Math.min(limit, this.received + BATCH_MESSAGES);
    for (let bytes = 0; this.received < last && bytes < BATCH_BYTES; ) {
      const { missed } = this;
      const message = source.take();
      if (message === undefined) return this.missed === missed;
      bytes += message.bytes.length;
      consumer.take(message);
      source.release?.();
      this.received++;
    }
    return false;
  }

  #reportMissed(now: number): void {
    if (this.missed === this.#reported || now < this.#reportDue) return;
    warn(`missed ${counted(this.missed - this.#reported, "message")}, overwritten before they could be read`);
    this.#reported = this.missed;
    this.#reportDue = now + WARN_EVERY_MS;
  }
}
