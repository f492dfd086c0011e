import type { Context } from "./context.ts";
import { type Description, parseDescription, parseKeeps, summaryOf } from "./control.ts";
import { BadFrame } from "./frame.ts";
import type { Inlets } from "./inlet.ts";
import { keyOf, State } from "./ledger.ts";
import type { Link } from "./link.ts";
import type { LocalBus } from "./local-bus.ts";
import { isNode, matches } from "./names.ts";
import { keptSource, Place } from "./place.ts";
import { explain, Store } from "./store.ts";

/**
 * Keeps this node's stored `keeps` and its places in line with its subscribers, over one connection. Senders make
 * places too, so that none of their messages comes before one; only the node itself gives them up.
 */
export class Places {
  readonly #context: Context;
  readonly #link: Link;
  readonly #bus: LocalBus;
  readonly #inlets: Inlets;
  readonly #store: Store;
  readonly #places = new Map<string, Place>();
  /** Topics where this node may have a place that it does not need. */
  readonly #doubtful = new Set<string>();
  /** Nodes whose `keeps` came directly, and so are no older than the stored ones. */
  readonly #heard = new Set<string>();
  /** This node's patterns as the server has them; undefined until they are read. */
  #stored: string | undefined;
  #wanted: readonly string[] | undefined;
  #isBusy = false;
  #isClosed = false;

  constructor(context: Context, link: Link, bus: LocalBus, inlets: Inlets) {
    this.#context = context;
    this.#link = link;
    this.#bus = bus;
    this.#inlets = inlets;
    this.#store = new Store(link, context.names);
  }

  /** A sender may just have made a place there for this node. */
  doubt(uri: string): void {
    this.#doubtful.add(uri);
  }

  hearKeeps(node: string, data: Uint8Array): void {
    const { peers, ledger } = this.#context;
    const keeps = parseKeeps(data);
    this.#heard.add(node);
    peers.setKeeps(node, keeps);
    if (!keeps.forgotten) return;
    const key = keyOf(node);
    for (const inlet of this.#inlets) inlet.closeSources((source) => source === keptSource(key));
    for (const uri of this.#bus.topics.keys()) {
      for (const entry of ledger.entries(uri)) {
        if (entry.node === key) ledger.save(Object.assign(entry, { state: State.CLOSED }));
      }
    }
  }

  /** One update runs at a time, and only the newest waits. */
  update(keeps: readonly string[]): void {
    this.#wanted = keeps;
    if (!this.#isBusy) void this.#work();
  }

  close(): void {
    this.#isClosed = true;
    for (const place of this.#places.values()) place.stop();
  }

  async #work(): Promise<void> {
    this.#isBusy = true;
    for (let keeps = this.#wanted; keeps !== undefined && !this.#isClosed; keeps = this.#wanted) {
      this.#wanted = undefined;
      try {
        this.#stored ??= await this.#load();
        await this.#settle(keeps);
      } catch (error) {
        if (this.#isClosed || !this.#link.isUp) break;
        // A bus of lossy topics has no need of JetStream.
        for (const { uri, reliable, local } of this.#bus.topics.values()) {
          if (reliable && !local && matches(this.#context.settings.topics, uri))
            this.#context.fail(uri, explain(error));
        }
        if (this.#link.nats.info?.jetstream) this.#context.review(true);
      }
    }
    this.#isBusy = false;
  }

  async #load(): Promise<string> {
    const { names, peers, report, settings } = this.#context;
    const [allKeeps, topics] = await Promise.all([this.#store.keeps(), this.#store.topics()]);
    let own: readonly string[] = [];
    const leniently = (read: () => void): void => {
      try {
        read();
      } catch (error) {
        if (!(error instanceof BadFrame)) throw error;
        report.skip(undefined, error);
      }
    };
    for (const [subject, data] of allKeeps) {
      const node = names.nodeOf(subject);
      leniently(() => {
        if (node === settings.node) own = parseKeeps(data).patterns;
        else if (isNode(node) && !this.#heard.has(node)) this.hearKeeps(node, data);
      });
    }
    for (const [uri, description] of topics) {
      leniently(() => peers.describe(parseDescription(description)));
      this.#doubtful.add(uri);
    }
    peers.knowsKeeps = true;
    this.#context.review();
    return JSON.stringify(own);
  }

  async #settle(keeps: readonly string[]): Promise<void> {
    const { node } = this.#context.settings;
    const needed = this.#needed(keeps);
    for (const [uri, place] of this.#places) {
      if (needed.has(uri)) continue;
      place.stop();
      await place.done;
      this.#places.delete(uri);
      this.#doubtful.add(uri);
    }
    if (JSON.stringify(keeps) !== this.#stored) {
      this.#stored = "";
      await this.#store.setKeeps(node, { patterns: keeps, batches: true, forgotten: false });
      this.#stored = JSON.stringify(keeps);
    }
    for (const [uri, description] of needed) {
      if (this.#places.has(uri) || this.#isClosed) continue;
      this.#places.set(uri, new Place(this.#context, this.#link, this.#inlets, description));
    }
    for (const uri of this.#doubtful) {
      this.#doubtful.delete(uri);
      if (!needed.has(uri)) await this.#giveUp(uri);
    }
  }

  #needed(keeps: readonly string[]): Map<string, Description> {
    const needed = new Map<string, Description>();
    for (const theirs of [...this.#context.peers.reliableTopics, ...this.#bus.topics.values()]) {
      const ours = this.#bus.topics.get(theirs.uri);
      if (!theirs.reliable || ours?.local || !matches(keeps, theirs.uri)) continue;
      if (ours?.reliable !== false) needed.set(theirs.uri, ours ?? theirs);
      else this.#context.report.problem(ours.uri, `another node has ${summaryOf(theirs)}, but it is lossy here`);
    }
    return needed;
  }

  async #giveUp(uri: string): Promise<void> {
    const { ledger, settings } = this.#context;
    try {
      await this.#store.removePlace(uri, settings.node);
    } catch (error) {
      this.#doubtful.add(uri);
      throw error;
    }
    if (this.#isClosed) return;
    const own = keyOf(settings.node);
    for (const entry of ledger.entries(uri)) {
      if (entry.node === own) continue;
      this.#inlets.get(uri).setPresence(keptSource(entry.node), "close");
      ledger.delete(entry);
    }
  }
}
