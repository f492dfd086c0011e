import type { crossbar } from "../index.ts";
import type { Context } from "./context.ts";
import { shapeOf } from "./control.ts";
import type { Inlets } from "./inlet.ts";
import { keyOf } from "./ledger.ts";
import type { LocalBus } from "./local-bus.ts";
import { LossySender } from "./lossy-sender.ts";
import { intersection, isWildcard, matches } from "./names.ts";
import { ReliableSender } from "./reliable-sender.ts";

/**
 * Stands in here for the other machines' subscribers. Each topic that they ask for has a sender. For what they keep
 * but is not registered yet, there is a catcher: a durable stream that never reads, and so holds a new topic's first
 * messages until its sender has taken over.
 */
export class Senders {
  readonly #context: Context;
  readonly #bus: LocalBus;
  readonly #inlets: Inlets;
  readonly #lossy = new Map<string, LossySender>();
  readonly #reliable = new Map<string, ReliableSender>();
  /** By pattern. */
  readonly #catchers = new Map<string, crossbar.Stream>();
  /** The topics at the last update. */
  #known: Set<string> | undefined;

  constructor(context: Context, bus: LocalBus, inlets: Inlets) {
    this.#context = context;
    this.#bus = bus;
    this.#inlets = inlets;
    inlets.onEnd = (uri) => {
      this.#lossy.get(uri)?.muteEnd();
      this.#reliable.get(uri)?.muteEnd();
    };
  }

  update(): void {
    const { peers, settings } = this.#context;
    const bus = this.#bus;
    const kept = intersection(peers.keptPatterns, settings.topics);
    const toCatch = new Set(kept.filter((pattern) => isWildcard(pattern) || !bus.topics.has(pattern)));
    for (const pattern of bus.durables.keys()) {
      if (isWildcard(pattern)) this.#guard(undefined, () => this.#catch(pattern));
    }
    const caught = new Set([...this.#catchers].flatMap(([pattern, { topics }]) => (isWildcard(pattern) ? topics : [])));
    for (const pattern of toCatch) this.#guard(isWildcard(pattern) ? undefined : pattern, () => this.#catch(pattern));
    for (const info of bus.topics.values()) {
      const { uri } = info;
      const isFresh = caught.has(uri) || bus.durables.has(uri) || this.#known?.has(uri) === false;
      this.#guard(uri, () => this.#updateTopic(info, isFresh));
    }
    for (const [uri, sender] of this.#lossy) if (!bus.topics.has(uri) && this.#lossy.delete(uri)) sender.close();
    for (const pattern of peers.knowsKeeps ? bus.durables.keys() : []) {
      const isNeeded = toCatch.has(pattern) || (bus.topics.get(pattern)?.reliable && this.#isDue(pattern));
      if (!isNeeded) this.#guard(undefined, () => this.#giveUp(pattern));
    }
    this.#known = new Set(bus.topics.keys());
  }

  close(): void {
    for (const sender of [...this.#lossy.values(), ...this.#reliable.values()]) sender.close();
  }

  #guard(uri: string | undefined, step: () => void): void {
    try {
      step();
    } catch (error) {
      this.#context.fail(uri, error);
      this.#context.review(true);
    }
  }

  #mayLeave(uri: string): boolean {
    return !this.#bus.topics.get(uri)?.local && matches(this.#context.settings.topics, uri);
  }

  #isDue(uri: string): boolean {
    return this.#mayLeave(uri) && this.#context.peers.keepers(uri).nodes.length > 0;
  }

  #catch(pattern: string): void {
    if (!this.#catchers.has(pattern)) this.#catchers.set(pattern, this.#bus.subscribeDurably(pattern, "next"));
  }

  #updateTopic(info: crossbar.TopicInfo, isFresh: boolean): void {
    const { peers } = this.#context;
    const { uri, reliable } = info;
    const mayLeave = this.#mayLeave(uri);
    if (mayLeave && reliable && peers.knowsKeeps) this.#updateReliable(info, isFresh);
    const listeners = peers.listeners(uri, reliable);
    // A lossy topic's catcher goes first, so that it is never counted as a second subscriber.
    if (!mayLeave || !reliable) this.#release(uri, true);
    let lossy = this.#lossy.get(uri);
    if (lossy !== undefined && !(mayLeave && lossy.follows(info, shapeOf(info)))) {
      lossy.close();
      this.#lossy.delete(uri);
      lossy = undefined;
    }
    if (lossy === undefined && mayLeave && listeners.nodes.length > 0) {
      lossy = new LossySender(this.#context, this.#bus, info, isFresh && !reliable);
      this.#lossy.set(uri, lossy);
    }
    lossy?.update(listeners);
  }

  #updateReliable(info: crossbar.TopicInfo, isFresh: boolean): void {
    const { uri } = info;
    const keepers = this.#context.peers.keepers(uri);
    if (keepers.nodes.length > 0 && !this.#reliable.has(uri)) {
      const stream = this.#catchers.get(uri) ?? this.#bus.subscribeDurably(uri, isFresh ? "oldest" : "next");
      this.#catchers.delete(uri);
      this.#reliable.set(uri, new ReliableSender(this.#context, this.#bus, this.#inlets, info, stream));
    }
    this.#reliable.get(uri)?.update(keepers);
    this.#release(uri, false);
  }

  /** Lets the catchers go of a topic. */
  #release(uri: string, withOwnPosition: boolean): void {
    for (const [pattern, catcher] of this.#catchers) {
      if (isWildcard(pattern) && matches([pattern], uri)) catcher.drop(uri);
    }
    if (withOwnPosition && this.#bus.durables.has(uri)) this.#giveUp(uri);
  }

  #giveUp(pattern: string): void {
    const { ledger, settings } = this.#context;
    const catcher = this.#catchers.get(pattern);
    if (catcher !== undefined) this.#bus.unsubscribe(catcher);
    this.#catchers.delete(pattern);
    this.#reliable.get(pattern)?.close();
    this.#reliable.delete(pattern);
    this.#bus.removeDurable(pattern);
    for (const entry of ledger.entries(pattern)) if (entry.node === keyOf(settings.node)) ledger.delete(entry);
  }
}
