/**
 * Waiting on the event loop. A watch first polls from setImmediate, which answers in about a microsecond,
 * and then sleeps on its regions' bells.
 */
import { c } from "../../../ffi/index.ts";
import { Listener, type Sleeper } from "./listener.ts";
import { NAP_MS, POLL_MS, type Source, type WaitStrategy } from "./options.ts";
import { Patience } from "./patience.ts";
import { ticker } from "./ticker.ts";

const polling = new Set<Watch>();
const sleeping = new Set<Watch>();
let turnScheduled = false;
let lastTurnMs = 0;
let isTicking = false;

function scheduleTurn(): void {
  if (turnScheduled) return;
  turnScheduled = true;
  setImmediate(turn);
}

function turn(): void {
  turnScheduled = false;
  for (const watch of polling) watch.poll();
  lastTurnMs = c.nowMs();
  for (const watch of polling) watch.tire(lastTurnMs);
  if (polling.size > 0) scheduleTurn();
  else if (sleeping.size === 0) {
    ticker.keepAlive(false);
    Listener.restAll();
  }
}

const checkWatch = (watch: Watch): void => watch.check();
const checkSource = (source: Source): void => source.check();

/** An idle tick allocates nothing, which lets Bun slow its collector down. */
const checks = {
  tick(): void {
    polling.forEach(checkWatch);
    sleeping.forEach(checkWatch);
    isTicking = polling.size + sleeping.size > 0;
    if (!isTicking) ticker.delete(checks);
  },
};

/** How long waits that succeed at once may keep timers and I/O from running. */
const FAIR_MS = 1;
let breather: Promise<void> | undefined;

/** A promise of `value`. Under a flood it is sometimes late by one turn of the event loop, in order. */
export function fairly<T>(value: T): Promise<T> {
  if (breather === undefined) {
    if (c.nowMs() - lastTurnMs < FAIR_MS) return Promise.resolve(value);
    breather = new Promise((resolve) => {
      setImmediate(() => {
        breather = undefined;
        lastTurnMs = c.nowMs();
        resolve();
      });
    });
  }
  return breather.then(() => value);
}

export interface Watched {
  /** Looks for progress, and calls `stop` or `start` when it finds some. Never throws. */
  step(): void;
  /** A source's check threw. */
  fail(error: unknown): void;
}

/** Calls `step` whenever one of its sources may have changed. While started, it keeps the process alive. */
export class Watch implements Sleeper {
  readonly #sources: readonly Source[];
  readonly #watched: Watched;
  readonly #patience = new Patience();
  #strategy: WaitStrategy = "adaptive";
  /** When polling began, as read at the end of the first turn; 0 before. */
  #sinceMs = 0;
  #asleep = false;
  #stopping = false;
  #listeners: Listener[] = [];
  #nap: ReturnType<typeof setTimeout> | undefined;

  constructor(sources: readonly Source[], watched: Watched) {
    this.#sources = sources;
    this.#watched = watched;
  }

  /** Begins a wait, or begins it anew. It may call `step` before it returns. */
  start(strategy: WaitStrategy = "adaptive"): void {
    if (this.#asleep) this.#recordSleep();
    this.#leaveSleep();
    this.#strategy = strategy;
    this.#sinceMs = 0;
    if (!isTicking) ticker.add(checks);
    isTicking = true;
    if (strategy === "sleep") {
      this.#sleep();
    } else if (strategy === "adaptive" && this.#patience.pollMs === 0) {
      this.#sinceMs = c.nowMs();
      this.#sleep();
    } else {
      polling.add(this);
      scheduleTurn();
    }
  }

  stop(): void {
    if (polling.delete(this)) this.#patience.record(0);
    if (!this.#asleep || this.#stopping) return;
    // Tidied up behind the wait that has just settled, whose owner is in a hurry.
    this.#stopping = true;
    queueMicrotask(this.#finishStop);
  }

  poll(): void {
    this.#watched.step();
  }

  tire(nowMs: number): void {
    this.#sinceMs ||= nowMs;
    if (this.#strategy === "yield") c.yield();
    else if (this.#strategy !== "spin" && nowMs - this.#sinceMs >= POLL_MS) this.#sleep();
  }

  wake(): void {
    if (!this.#asleep || this.#stopping) return;
    lastTurnMs = c.nowMs();
    this.#watched.step();
    if (this.#asleep && !this.#stopping) this.#sleep();
  }

  check(): void {
    if (this.#stopping) return;
    try {
      this.#sources.forEach(checkSource);
    } catch (error) {
      this.#watched.fail(error);
    }
    this.#watched.step();
  }

  #sleep(): void {
    polling.delete(this);
    this.#leaveSleep();
    this.#asleep = true;
    sleeping.add(this);
    ticker.keepAlive(true);
    if (this.#strategy === "backoff" || !this.#arm()) this.#nap = setTimeout(() => this.wake(), NAP_MS);
    this.#watched.step();
  }

  /** False if some change would go unheard. */
  #arm(): boolean {
    let armed = true;
    for (const source of this.#sources) {
      const signals = source.signals();
      if (signals.length === 0) armed = false;
      for (const signal of signals) {
        const listener = Listener.of(signal.bells);
        listener?.arm(this, signal);
        if (listener === undefined) armed = false;
        else this.#listeners.push(listener);
      }
    }
    return armed;
  }

  /** `wake` has just read the clock. */
  #recordSleep(): void {
    if (this.#strategy === "adaptive") this.#patience.record(Math.abs(lastTurnMs - this.#sinceMs));
  }

  readonly #finishStop = (): void => {
    if (!this.#stopping) return;
    this.#recordSleep();
    this.#leaveSleep();
    if (sleeping.size === 0) scheduleTurn();
  };

  #leaveSleep(): void {
    this.#stopping = false;
    if (!this.#asleep) return;
    this.#asleep = false;
    sleeping.delete(this);
    for (const listener of this.#listeners) listener.remove(this);
    this.#listeners.length = 0;
    if (this.#nap !== undefined) clearTimeout(this.#nap);
    this.#nap = undefined;
  }
}
