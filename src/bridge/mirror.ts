import type { Msg } from "@nats-io/transport-node";
import type { Context } from "./context.ts";
import { parseDescription, parseWants, WANTS_TTL_MS } from "./control.ts";
import { BadFrame } from "./frame.ts";
import { Inlets } from "./inlet.ts";
import type { Link } from "./link.ts";
import { Listener } from "./listener.ts";
import type { LocalBus } from "./local-bus.ts";
import { isNode } from "./names.ts";
import { Places } from "./places.ts";
import { Senders } from "./senders.ts";

const REPEAT_MS = WANTS_TTL_MS / 5;

/** Joins one bus to whichever connection there is, and holds the conversation with the other nodes. */
export class Mirror {
  readonly #context: Context;
  readonly #bus: LocalBus;
  readonly #inlets: Inlets;
  readonly #listener: Listener;
  readonly #senders: Senders;
  #link: Link | undefined;
  #places: Places | undefined;
  /** This node's `wants` as they were last sent; "" when they are due. */
  #said = "";
  #saidMs = 0;

  constructor(context: Context, bus: LocalBus) {
    this.#context = context;
    this.#bus = bus;
    this.#inlets = new Inlets(context, bus);
    this.#listener = new Listener(context, bus, this.#inlets);
    this.#senders = new Senders(context, bus, this.#inlets);
  }

  /** Brings everything in line with the bus, the peers and the connection. */
  review(): void {
    const { link, settings } = this.#context;
    if (link !== this.#link) this.#relink(link);
    this.#bus.refresh();
    const interest = this.#bus.interest(settings.topics);
    this.#listener.update(interest);
    this.#senders.update();
    const wants = JSON.stringify({
      patterns: interest.wants,
      observes: interest.observes,
      batches: true,
      session: link?.id,
    });
    if (wants !== this.#said) this.#say(wants);
    this.#places?.update(interest.keeps);
  }

  /** Call a few times a second. */
  tick(): void {
    this.#listener.tick();
    this.#inlets.releaseIdle();
    if (this.#context.link === undefined) return;
    if (this.#context.peers.expire()) this.#context.review();
    if (this.#said !== "" && performance.now() - this.#saidMs > REPEAT_MS) this.#say(this.#said);
  }

  /** The other nodes stop sending lossy topics at once. Places and durable positions stay. */
  close(): void {
    this.#places?.close();
    this.#senders.close();
    this.#say(JSON.stringify({ patterns: [], batches: true, session: this.#link?.id, ttlMs: 0 }));
  }

  #say(wants: string): void {
    const { link, names, settings } = this.#context;
    this.#said = wants;
    this.#saidMs = performance.now();
    if (link === undefined) return;
    if (Buffer.byteLength(wants) <= link.maxPayload) link.nats.publish(names.wants(settings.node), wants);
    else this.#context.fail(undefined, "the list of this machine's subscriptions is above the server's max_payload");
  }

  #relink(link: Link | undefined): void {
    const { names, peers, report, settings } = this.#context;
    this.#link = link;
    this.#places?.close();
    this.#places = undefined;
    if (link === undefined) return;
    const places = new Places(this.#context, link, this.#bus, this.#inlets);
    this.#places = places;
    peers.renew();
    const onError = (error: unknown): void =>
      error instanceof BadFrame ? report.skip(undefined, error) : this.#context.fail(undefined, error);
    const fromNode = (hear: (node: string, data: Uint8Array) => void) => (message: Msg) => {
      const node = names.nodeOf(message.subject);
      if (!isNode(node)) throw new BadFrame("its subject names no node");
      if (node !== settings.node) hear(node, message.data);
      else report.problem(undefined, `another bridge or client also calls itself node "${node}"; rename one of them`);
    };
    const hearKeeps = (node: string, data: Uint8Array): void => {
      places.hearKeeps(node, data);
      this.#context.review();
    };
    const hearTopic = ({ data }: Msg): void => {
      const description = parseDescription(data);
      peers.describe(description);
      if (!description.reliable) return;
      places.doubt(description.uri);
      this.#context.review();
    };
    link.listen(names.wants("*"), fromNode(this.#hearWants), onError);
    link.listen(names.keeps("*"), fromNode(hearKeeps), onError);
    link.listen(names.topics, hearTopic, onError);
  }

  /** A node that has just connected is answered, so that it need not wait for the repeat. */
  readonly #hearWants = (node: string, data: Uint8Array): void => {
    const { peers } = this.#context;
    const news = peers.setWants(node, parseWants(data));
    if (news === "arrived") this.#said = "";
    if (peers.expire() || news !== "same") this.#context.review();
  };
}
