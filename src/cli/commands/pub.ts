import { createReadStream, openSync } from "node:fs";
import { addAbortSignal, type Readable } from "node:stream";
import type { StoredType } from "../../index.ts";
import { isPattern, topicMatches, topicsOn } from "../channels/crossbar.ts";
import type { Outlet, Sink } from "../channels/driver.ts";
import { find, type Target, targetOf, targetOptions } from "../channels/find.ts";
import { failureAt, Outlets, outletOptions } from "../channels/outlets.ts";
import type { Command, Invocation } from "../command.ts";
import { fileFailure } from "../files.ts";
import { textOf } from "../json/decode.ts";
import { type Envelope, unwrap } from "../json/envelope.ts";
import { type Form, formOf } from "../json/form.ts";
import { BadMessage } from "../json/read.ts";
import { Splitter } from "../json/splitter.ts";
import { Pace } from "../pace.ts";
import { note, progress, warn } from "../terminal.ts";
import { counted, quote } from "../text.ts";
import { statedType, typeToUse } from "../type-option.ts";

/** Input that comes late is not made up for with a burst. */
const CATCH_UP_MS = 20;

interface Route {
  readonly outlet: Outlet;
  readonly form: Form;
}

function openInput(path: string | undefined, signal: AbortSignal): Readable {
  try {
    const input = path === undefined ? process.stdin : createReadStream(path, { fd: openSync(path, "r") });
    return addAbortSignal(signal, input).on("error", () => {});
  } catch (error) {
    throw fileFailure("read", path ?? "standard input", error);
  }
}

class Publication {
  sent = 0;
  readonly #target: Target;
  readonly #outlets: Outlets;
  readonly #sink: Sink;
  readonly #stated: StoredType | undefined;
  readonly #intervalMs: number;
  readonly #signal: AbortSignal;
  readonly #pace: Pace;
  readonly #routes = new Map<string | undefined, Route>();
  /** Each line names its topic. */
  readonly #wrapped: boolean;

  constructor(invocation: Invocation, outlets: Outlets) {
    this.#target = targetOf(invocation);
    this.#outlets = outlets;
    this.#stated = statedType(invocation);
    this.#intervalMs = 1000 / (invocation.number("rate") ?? Infinity);
    this.#signal = invocation.signal;
    this.#pace = new Pace(invocation.signal, CATCH_UP_MS);
    const { region, driver } = find(this.#target);
    this.#wrapped = region.kind === "crossbar" && isPattern(this.#target.topic);
    this.#sink = outlets.own(driver.join(region, this.#target.location));
  }

  /** Returns how many "[" a line starts with, as `Form` does. */
  async start(): Promise<number | undefined> {
    return this.#wrapped ? 0 : (await this.#open(this.#target.topic)).form.arrayDepth;
  }

  async publish(sources: Iterable<string>): Promise<void> {
    for (const source of sources) {
      const { topic, value, metadata } = this.#parse(source);
      const { outlet, form } = this.#routes.get(topic) ?? (await this.#open(topic));
      const bytes = form.fromJson(value);
      const due = this.#pace.until(this.sent * this.#intervalMs);
      if (due !== undefined) await due;
      const sending = outlet.send(bytes, this.#signal, metadata);
      if (sending !== undefined) await sending;
      this.sent++;
    }
  }

  #parse(source: string): Partial<Envelope> & { value: string } {
    const { topic } = this.#target;
    if (!this.#wrapped) return { topic, value: source };
    const envelope = unwrap(source);
    if (topic === undefined || topicMatches(topic, envelope.topic)) return envelope;
    throw new BadMessage(`its topic ${quote(envelope.topic)} does not match ${quote(topic)}`);
  }

  async #open(topic: string | undefined): Promise<Route> {
    const { name, location } = this.#target;
    const type = this.#stated;
    const isNew = type !== undefined && !topicsOn(name, location).some(({ uri }) => uri === topic);
    const outlet = this.#sink.outlet(topic, isNew ? { type } : undefined);
    const route = { outlet, form: formOf(typeToUse(outlet.type, type)) };
    this.#routes.set(topic, route);
    await this.#outlets.add(this.#sink, outlet, topic ?? name);
    return route;
  }
}

export default {
  args: ["<name>", "[topic]"],
  options: {
    file: { short: "f", value: "FILE", help: "Read this file instead of standard input" },
    format: { value: "FORMAT", help: "lines or array (default: whichever the input looks like)" },
    rate: { value: "N", help: "Publish N messages a second (default: as fast as the channel takes them)" },
    type: { value: "TYPE", help: "bytes, text, json or json:ID: what untyped bytes hold, or a new topic's type" },
    ...outletOptions,
    ...targetOptions,
  },
  details:
    'Takes what "echo" prints, or one JSON array of messages, in UTF-8 or UTF-16. The channel must exist. ' +
    "It stops at the first bad line, and says how many messages went out.",
  examples: ["shmbus pub prices --file prices.jsonl", `echo '{"speed":0}' | shmbus pub robot /command`],
  async run(invocation): Promise<void> {
    const { signal } = invocation;
    const path = invocation.text("file") === "-" ? undefined : invocation.text("file");
    const format = invocation.choice("format", ["lines", "array"]);
    const input = openInput(path, signal);
    const typed = path === undefined && process.stdin.isTTY;
    using outlets = new Outlets(invocation);
    const publication = new Publication(invocation, outlets);
    const splitter = new Splitter(format, await publication.start());
    if (typed) note("Type one JSON message on each line; Ctrl-D ends.", "dim");
    try {
      using _ = typed ? undefined : progress(() => `Published ${counted(publication.sent, "message")}`);
      for await (const text of textOf(input)) await publication.publish(splitter.push(text));
      await publication.publish(splitter.end());
    } catch (error) {
      const failure = fileFailure("read", path ?? "standard input", error);
      if (failure !== error) throw failure;
      const place = `line ${splitter.line}${path === undefined ? "" : ` of ${quote(path)}`}`;
      if (!signal.aborted) throw failureAt(place, error, publication.sent - outlets.dropped);
    }
    if (splitter.isInDoubt && publication.sent === 1) {
      warn("the array went out as one message; --format array sends each of its elements");
    }
    note(`Published ${counted(publication.sent - outlets.dropped, "message")}.`);
    outlets.finish();
  },
} satisfies Command;
