/**
 * One connection to a server. The client never reconnects by itself: it would buffer without a bound meanwhile,
 * and drop that silently. Whatever depends on a connection is made anew with the next.
 */
import { type JetStreamManager, jetstreamManager } from "@nats-io/jetstream";
import { AuthorizationError, connect, type Msg, type NatsConnection, type Subscription } from "@nats-io/transport-node";
import { ShmError } from "../index.ts";
import type { Server } from "./address.ts";
import { discover, type Finder } from "./discovery.ts";
import type { Outgoing } from "./frame.ts";
import { randomId } from "./names.ts";
import { redactor, type Settings } from "./options.ts";
import { messageOf } from "./report.ts";

/** Lossy bytes that the server has not confirmed. This is all that a dead link can pile up. */
const WINDOW_BYTES = 4 * 2 ** 20;
/** What a frame is charged beside its payload. */
const FRAME_COST = 512;
export const REQUEST_MS = 30_000;
const FIRST_RETRY_MS = 50;
const LAST_RETRY_MS = 1000;

/** Resolves early on an abort. */
export function pause(ms: number, signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const done = (): void => {
      clearTimeout(timer);
      signal.removeEventListener("abort", done);
      resolve();
    };
    const timer = setTimeout(done, signal.aborted ? 0 : ms);
    signal.addEventListener("abort", done);
  });
}

export class Link {
  readonly id: string = randomId();
  readonly nats: NatsConnection;
  readonly manager: JetStreamManager;
  readonly address: string;
  readonly maxPayload: number;
  /** Aborted once the connection is gone. */
  readonly signal: AbortSignal;
  /** Resolves with the reason. */
  readonly closed: Promise<string>;
  readonly #flushes: Promise<void>[] = [];
  #unflushed = 0;

  constructor(nats: NatsConnection, manager: JetStreamManager, address: string) {
    const gone = new AbortController();
    this.nats = nats;
    this.manager = manager;
    this.address = address;
    this.maxPayload = nats.info?.max_payload ?? 2 ** 20;
    this.signal = gone.signal;
    this.closed = nats.closed().then((error) => {
      gone.abort();
      return error ? messageOf(error) : "the connection was closed";
    });
  }

  get isUp(): boolean {
    return !this.nats.isClosed();
  }

  /** Undefined while lossy frames may be sent; else settles when the server has taken some, or is gone. */
  get congestion(): Promise<void> | undefined {
    return this.#flushes.length >= 4 ? this.#flushes[0] : undefined;
  }

  send(subject: string, { data, headers }: Outgoing): void {
    this.nats.publish(subject, data, { headers });
    this.#unflushed += data.length + FRAME_COST;
    if (this.#unflushed < WINDOW_BYTES / 4) return;
    this.#unflushed = 0;
    const flushed = (): void => void this.#flushes.shift();
    this.#flushes.push(this.flush().then(flushed));
  }

  /** Never rejects. The client leaves a flush pending for ever if the connection goes. */
  flush(): Promise<void> {
    return new Promise((resolve) => {
      const done = (): void => {
        this.signal.removeEventListener("abort", done);
        resolve();
      };
      this.signal.addEventListener("abort", done);
      this.nats.flush().then(done, done);
    });
  }

  /** Nothing may be thrown into the client, whose reading would stop. */
  listen(subject: string, onMessage: (message: Msg) => void, onError: (error: unknown) => void): Subscription {
    const callback = (error: Error | null, message: Msg): void => {
      try {
        if (error) throw error;
        onMessage(message);
      } catch (thrown) {
        onError(thrown);
      }
    };
    return this.nats.subscribe(subject, { callback });
  }

  /** Such as a refused permission, which nothing else would show. */
  onServerError(onError: (error: unknown) => void): void {
    const watch = async (): Promise<void> => {
      for await (const status of this.nats.status()) if (status.type === "error") onError(status.error);
    };
    watch().catch(onError);
  }

  async close(): Promise<void> {
    await this.nats.close();
    await this.closed;
  }
}

/** Makes links, to the given servers or to discovered ones. */
export class Dialer {
  readonly #settings: Settings;
  #finder: Finder | undefined;
  #turn = Math.floor(Math.random() * 1024);

  constructor(settings: Settings) {
    this.#settings = settings;
    if (settings.nats.noRandomize) this.#turn = 0;
  }

  /** Tries each server once, or with `persists` until one answers; `onWait` is told why it goes on. */
  async dial(persists: boolean, signal: AbortSignal, onWait: (reason: string) => void): Promise<Link> {
    const { discover: at, region, nats } = this.#settings;
    if (at !== undefined) this.#finder ??= await discover(at, region);
    for (let retryMs = FIRST_RETRY_MS; ; retryMs = Math.min(2 * retryMs, nats.reconnectTimeWait ?? LAST_RETRY_MS)) {
      signal.throwIfAborted();
      const servers = this.#finder?.servers() ?? this.#settings.servers;
      let failure: ShmError | undefined;
      for (let left = servers.length; left > 0; left--) {
        const server = servers[this.#turn++ % servers.length] as Server;
        try {
          return await this.#connect(server, signal);
        } catch (error) {
          signal.throwIfAborted();
          failure = this.#explain(server, error);
        }
      }
      if (failure !== undefined && !persists) throw failure;
      onWait(failure?.message ?? `no server is announced at ${at?.host}:${at?.port} yet`);
      await pause(retryMs * (0.75 + Math.random() / 2), signal);
    }
  }

  close(): void {
    this.#finder?.close();
    this.#finder = undefined;
  }

  async #connect(server: Server, signal: AbortSignal): Promise<Link> {
    const { nats, node } = this.#settings;
    const pending = connect({
      ...{ name: `shmbus bridge ${node}`, timeout: 5000, pingInterval: 2000, maxPingOut: 4, noAsyncTraces: true },
      ...nats,
      ...server.credentials,
      ...(server.tls && { tls: nats.tls || {} }),
      ...{ servers: server.address, noEcho: true, ignoreClusterUpdates: true },
      ...{ reconnect: false, waitOnFirstConnect: false, maxReconnectAttempts: 1, closeTimeout: 500 },
    }).then(async (connection) => {
      // The two packages may each bring their own copy of the core client, and so of its types.
      const shared = connection as unknown as Parameters<typeof jetstreamManager>[0];
      const manager = await jetstreamManager(shared, { checkAPI: false, timeout: REQUEST_MS });
      return new Link(connection, manager, server.address);
    });
    return new Promise((resolve, reject) => {
      const giveUp = (): void => {
        pending.then((link) => link.close()).catch(() => {});
        reject(signal.reason);
      };
      signal.addEventListener("abort", giveUp);
      pending.then(resolve, reject).finally(() => signal.removeEventListener("abort", giveUp));
    });
  }

  /** The client's error is not kept as the cause: it may hold what was sent. */
  #explain({ address }: Server, error: unknown): ShmError {
    const isRefused = error instanceof AuthorizationError;
    const remedy = isRefused ? "check the credentials" : "check that the server runs there, and the TLS options";
    const reason = redactor(this.#settings)(messageOf(error));
    return new ShmError(isRefused ? "PERMISSION" : "SYSTEM", `cannot connect to ${address}: ${reason}; ${remedy}`);
  }
}
