// What pub and replay share.

import { explain, Failure, type Invocation, type Option } from "../command.ts";
import { note } from "../terminal.ts";
import { counted, quote } from "../text.ts";
import type { Outlet, Sink } from "./driver.ts";

export const outletOptions: Readonly<Record<string, Option>> = {
  subscribers: { value: "N", help: "Wait until each channel or topic has N subscribers; observers do not count" },
  end: { help: "End the stream after the last message, so that subscribers' loops finish" },
};

/** Everything that a command publishes on. */
export class Outlets implements Disposable {
  readonly #sinks = new Map<Sink, Outlet[]>();
  readonly #subscribers: number | undefined;
  readonly #ends: boolean;
  readonly #signal: AbortSignal;

  constructor(invocation: Invocation) {
    this.#subscribers = invocation.count("subscribers");
    this.#ends = invocation.flag("end");
    this.#signal = invocation.signal;
  }

  get dropped(): number {
    return this.#sinks.keys().reduce((sum, { dropped = 0 }) => sum + dropped, 0);
  }

  own(sink: Sink): Sink {
    this.#sinks.set(sink, []);
    return sink;
  }

  close(sink: Sink): void {
    this.#sinks.delete(sink);
    sink.close();
  }

  /** Gives a promise if it has to wait for subscribers. */
  add(sink: Sink, outlet: Outlet, label: string): Promise<void> | undefined {
    this.#sinks.get(sink)?.push(outlet);
    if (this.#subscribers === undefined) return undefined;
    note(`Waiting for ${counted(this.#subscribers, "subscriber")} on ${quote(label)}…`);
    return outlet.waitForSubscribers(this.#subscribers, this.#signal);
  }

  /** After the last message. */
  finish(): void {
    if (this.#ends && !this.#signal.aborted) for (const outlet of [...this.#sinks.values()].flat()) outlet.end();
    if (this.dropped === 0) return;
    throw new Failure(`a full pipe dropped ${counted(this.dropped, "message")}; slow down with --rate`);
  }

  [Symbol.dispose](): void {
    for (const sink of this.#sinks.keys()) this.close(sink);
  }
}

/** The error, told of where it happened and how far the work had come. */
export function failureAt(place: string, error: unknown, sent: number): Failure {
  return new Failure(`${place}: ${explain(error)} (${counted(sent, "message")} went out before it)`);
}
