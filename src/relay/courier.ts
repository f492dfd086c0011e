import { Pace, within } from "../core/index.ts";
import { Publisher, type Topic } from "../crossbar/publisher.ts";
import { bytes, type Codec } from "../schema/index.ts";
import type { Exchange, Target } from "./exchange.ts";
import { Envelope, Mode } from "./layout.ts";

/** The subscriptions of one kind. */
export interface Route {
  readonly targets: readonly Target[];
  /** Those that a send waits for. */
  readonly awaited: readonly Target[];
}

const NOBODY: Route = { targets: [], awaited: [] };
/** An event up to this size is put together in memory that is kept for the next. */
const KEPT_BYTES = 65536;

/** Copies one handle's events to their subscriptions, and never waits. */
export class Courier {
  /** The exchange's version when the routes were read. */
  version = -1;
  readonly #exchange: Exchange;
  readonly #pace = new Pace();
  readonly #topics: Topic[] = [];
  #routes = new Map<string, Route>();
  #publisher: Publisher | undefined;
  #kept = new DataView(new ArrayBuffer(256));
  #envelope = this.#kept;
  #event = new Uint8Array(this.#kept.buffer);

  constructor(exchange: Exchange) {
    this.#exchange = exchange;
  }

  /** Encodes the value for `deliver`, and finds who takes it. Throws before anything is published. */
  prepare<T>(kind: Codec<T>, value: T): Route {
    const exchange = this.#exchange;
    let payload: Uint8Array;
    try {
      payload = bytes.encode(kind.encode(value) as Uint8Array<ArrayBuffer>);
    } catch (error) {
      throw within(exchange.region.subject, error);
    }
    if (this.#pace.isDue()) exchange.patrol();
    exchange.assertOpen();
    if (exchange.version !== this.version) this.#findRoutes();
    const route = this.#routes.get(kind.id) ?? NOBODY;
    if (route === NOBODY) return route;
    for (const { row } of route.targets) this.#topics[row] ??= this.#register(row);
    if (this.#event.length !== Envelope.bytes + payload.length) this.#resize(Envelope.bytes + payload.length);
    this.#event.set(payload, Envelope.bytes);
    return route;
  }

  /** Publishes the prepared event to each target. Returns those that had no room, which are counted as dropped. */
  deliver({ targets }: Route, id: number, entry: number): Target[] | undefined {
    let missed: Target[] | undefined;
    this.#envelope.setFloat64(Envelope.id, id, true);
    this.#envelope.setInt32(Envelope.entry, entry, true);
    for (const target of targets) {
      if (this.#publish(target, target === targets[0])) continue;
      this.#exchange.countDrop(target.kind);
      missed ??= [];
      missed.push(target);
    }
    if (this.#envelope !== this.#kept) this.#resize(Envelope.bytes);
    return missed;
  }

  #publish({ row, generation }: Target, isFirst: boolean): boolean {
    this.#envelope.setFloat64(Envelope.generation, generation, true);
    try {
      return (this.#publisher as Publisher).tryPublish(this.#topics[row] as Topic, this.#event) !== undefined;
    } catch (error) {
      // Once somebody may have the event, a refusal is a loss like any other.
      if (isFirst) throw error;
      return false;
    }
  }

  #findRoutes(): void {
    const version = this.#exchange.version;
    const routes = new Map<string, Route>();
    for (const [id, targets] of this.#exchange.targets()) {
      routes.set(id, { targets, awaited: targets.filter(({ mode }) => mode !== Mode.UNTRACKED) });
    }
    this.#routes = routes;
    this.version = version;
  }

  #register(row: number): Topic {
    this.#publisher ??= new Publisher(this.#exchange, false);
    return this.#publisher.register(String(row), { reliable: true });
  }

  #resize(length: number): void {
    if (length > this.#kept.byteLength && length <= KEPT_BYTES) this.#kept = new DataView(new ArrayBuffer(KEPT_BYTES));
    this.#envelope = length <= KEPT_BYTES ? this.#kept : new DataView(new ArrayBuffer(length));
    this.#event = new Uint8Array(this.#envelope.buffer, 0, length);
  }
}
