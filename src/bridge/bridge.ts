import { crossbar, type Handle, ShmError } from "../index.ts";
import { type Context, RETRY_MS } from "./context.ts";
import { announce } from "./discovery.ts";
import { Ledger } from "./ledger.ts";
import { Dialer, type Link, pause } from "./link.ts";
import { LocalBus } from "./local-bus.ts";
import { Mirror } from "./mirror.ts";
import { Names } from "./names.ts";
import { type BridgeOptions, bridgeRules, redactor, type Settings, settingsOf } from "./options.ts";
import { Peers } from "./peers.ts";
import { type BridgeEvent, type BridgeStats, Report } from "./report.ts";

const TICK_MS = 250;
/** How long a closing bridge waits for the server to take its last words. */
const FAREWELL_MS = 1000;
const NAME_CHECK_MS = 2000;

export interface Bridge extends Handle {
  readonly node: string;
  /** Resolves once it has closed, and rejects if it cannot go on: its bus was removed or damaged. */
  readonly closed: Promise<void>;
  /** A copy of the counters. */
  stats(): BridgeStats;
  /** Returns at once. Its places and durable positions stay, for the next bridge with this node name. */
  close(): void;
}

const hasCode = (error: unknown, ...codes: string[]): boolean =>
  error instanceof ShmError && codes.includes(error.code);

function warnOfProblems({ kind, message }: BridgeEvent): void {
  if (kind === "problem") process.emitWarning(`shmbus bridge: ${message}`);
}

/** Whether a bridge of that name answers. One that has lost its link may still be subscribed, but is silent. */
export async function isRunning(link: Link, names: Names, node: string): Promise<boolean> {
  return link.nats.request(names.node(node), "", { timeout: NAME_CHECK_MS }).then(
    () => true,
    () => false,
  );
}

/** A bridge's life: its connections one after the other, its bus once that exists, and its end. */
class Runner implements Context {
  readonly settings: Settings;
  readonly names: Names;
  readonly peers = new Peers();
  readonly ledger: Ledger;
  readonly report: Report;
  readonly ended = Promise.withResolvers<void>();
  readonly #stop = new AbortController();
  readonly #dialer: Dialer;
  #link: Link | undefined;
  #announcer: Handle | undefined;
  #bus: LocalBus | undefined;
  #mirror: Mirror | undefined;
  #isReviewDue = false;
  #retry: ReturnType<typeof setTimeout> | undefined;

  constructor(settings: Settings, onEvent: (event: BridgeEvent) => void) {
    this.settings = settings;
    this.names = new Names(settings.region);
    this.report = new Report(onEvent, redactor(settings));
    this.#dialer = new Dialer(settings);
    this.ledger = new Ledger(settings.region, settings.node, settings.location);
  }

  get link(): Link | undefined {
    return this.#link?.isUp ? this.#link : undefined;
  }

  get signal(): AbortSignal {
    return this.#stop.signal;
  }

  async start(): Promise<void> {
    const { announce: to, config, discover, nats, node, region, servers } = this.settings;
    this.#attach(config);
    this.#watch().catch((error) => this.stop(error));
    if (to !== undefined) this.#announcer = await announce(to, region, servers, (why) => this.fail(undefined, why));
    if (this.signal.aborted) this.#announcer?.close();
    const link = await this.#dial(discover !== undefined || nats.waitOnFirstConnect === true);
    if (await isRunning(link, this.names, node)) {
      await link.close();
      const remedy = "give each machine a node name of its own";
      throw new ShmError("IN_USE", `bridge of "${region}": node "${node}" is already connected; ${remedy}`);
    }
    this.#stayConnected(link).catch((error) => this.stop(error));
    await link.flush();
    this.signal.throwIfAborted();
  }

  review(later = false): void {
    if (this.signal.aborted) return;
    if (later) {
      this.#retry ??= setTimeout(() => {
        this.#retry = undefined;
        this.review();
      }, RETRY_MS);
    } else if (!this.#isReviewDue) {
      this.#isReviewDue = true;
      queueMicrotask(() => this.#reviewNow());
    }
  }

  fail(uri: string | undefined, error: unknown): void {
    if (hasCode(error, "REMOVED", "CORRUPT")) this.stop(error);
    else if (!this.signal.aborted) this.report.problem(uri, error);
  }

  stop(error?: unknown): void {
    if (this.signal.aborted) return;
    this.#stop.abort(error);
    clearTimeout(this.#retry);
    const { link } = this;
    const steps = [this.#mirror, this.#announcer, this.#dialer, this.#bus, this.ledger];
    let failure = error;
    for (const step of steps) {
      try {
        step?.close();
      } catch (thrown) {
        failure ??= thrown;
      }
    }
    const leave = async (): Promise<void> => {
      if (link !== undefined) await Promise.race([link.flush(), pause(FAREWELL_MS, link.signal)]);
      await link?.close();
      if (failure !== undefined) throw failure;
    };
    leave().then(this.ended.resolve, this.ended.reject);
  }

  #reviewNow(): void {
    this.#isReviewDue = false;
    try {
      if (!this.signal.aborted) this.#mirror?.review();
    } catch (error) {
      this.fail(undefined, error);
      this.review(true);
    }
  }

  #dial(persists: boolean): Promise<Link> {
    let last = "";
    return this.#dialer.dial(persists, this.signal, (reason) => {
      if (reason !== last) this.report.tell("waiting", reason);
      last = reason;
    });
  }

  async #stayConnected(first: Link): Promise<void> {
    for (let link = first; ; link = await this.#dial(true)) {
      if (this.signal.aborted) return link.close();
      const connectedMs = performance.now();
      const onError = (error: unknown): void => this.fail(undefined, error);
      this.#link = link;
      link.listen(this.names.node(this.settings.node), (message) => message.respond(), onError);
      link.onServerError(onError);
      this.report.tell("connected", `connected to ${link.address} as node "${this.settings.node}"`);
      this.#reviewNow();
      const reason = await link.closed;
      if (this.signal.aborted) return;
      this.report.tell("disconnected", `lost ${link.address}: ${reason}`);
      this.#reviewNow();
      await pause(Math.max(connectedMs + TICK_MS - performance.now(), 0), this.signal);
    }
  }

  /** Without `config` it only joins, so that the programs' own options decide how the bus is made. */
  #attach(config: crossbar.Config | undefined): void {
    const { region, node, location } = this.settings;
    try {
      using _existing = config === undefined ? crossbar.Subscriber.connect(region, location) : undefined;
      this.#bus = new LocalBus(region, node, { ...config, ...location });
    } catch (error) {
      if (config === undefined && hasCode(error, "NOT_FOUND")) return;
      throw error;
    }
    this.#mirror = new Mirror(this, this.#bus);
    this.report.tell("attached", `mirroring the bus "${region}"`);
  }

  async #watch(): Promise<void> {
    const { signal } = this;
    const { region, location } = this.settings;
    if (this.#bus === undefined) this.report.tell("waiting", `waiting for a program to create the bus "${region}"`);
    while (this.#bus === undefined) {
      using _found = await crossbar.Subscriber.waitAndConnect(region, { ...location, signal });
      signal.throwIfAborted();
      this.#attach(undefined);
    }
    const { subscriber } = this.#bus;
    for (let seen = -1, tickedMs = 0; !signal.aborted; ) {
      if (performance.now() - tickedMs >= TICK_MS) {
        tickedMs = performance.now();
        subscriber.subscriptions(); // repairs the dead, which changes the version
        this.#mirror?.tick();
      }
      if (subscriber.version !== seen) {
        seen = subscriber.version;
        this.#reviewNow();
      }
      await subscriber.changed(seen, { signal, timeoutMs: TICK_MS, strategy: "sleep" }).catch((error) => {
        if (!hasCode(error, "TIMEOUT")) throw error;
      });
    }
  }
}

/**
 * Mirrors a crossbar bus to the other machines' bridges. Resolves once it is connected, and rejects if no server
 * answers, unless `nats.waitOnFirstConnect` or `discover` is set. From then on it reconnects for ever, and keeps the
 * process alive until it is closed.
 */
export async function bridge(options: BridgeOptions): Promise<Bridge> {
  const settings = settingsOf(options, bridgeRules);
  options.signal?.throwIfAborted();
  const runner = new Runner(settings, options.onEvent ?? warnOfProblems);
  const close = (): void => runner.stop();
  options.signal?.addEventListener("abort", close, { signal: runner.signal });
  try {
    await runner.start();
  } catch (error) {
    close();
    await runner.ended.promise;
    throw options.signal?.aborted ? options.signal.reason : error;
  }
  const stats = (): BridgeStats => runner.report.stats(runner.link !== undefined);
  return { node: settings.node, closed: runner.ended.promise, stats, close, [Symbol.dispose]: close };
}
