import { type Address, Cursors, c, defineKind, type Inspection, type Kind, type Region } from "../core/index.ts";
import { Body, Row } from "../photon/layout.ts";
import type { Config } from "../photon/options.ts";
import { DONE, EMPTY, type Port, STOPPED } from "../photon/port.ts";
import { Ring, ringKind, SUBSCRIBER } from "../photon/ring.ts";
import { consumerWord, positionWord } from "./layout.ts";

/** Positions that all hold the writer back, for as long as the region exists. */
class NumberedCursors extends Cursors {
  readonly #ring: Ring;

  constructor(ring: Ring) {
    const { body } = ring.region;
    super(ring.region, SUBSCRIBER, body + Body.joins, body + Body.rows, Row.bytes);
    this.#ring = ring;
  }

  override position(consumer: number): number {
    const ring = this.#ring;
    return ring.checked(super.position(consumer), "consumer position");
  }

  override slowest(): number {
    let slowest = this.position(0);
    for (let consumer = 1; consumer < this.#ring.config.maxSubscribers; consumer++) {
      slowest = Math.min(slowest, this.position(consumer));
    }
    return slowest;
  }
}

class NumberedRing extends Ring {
  override readonly cursors: Cursors = new NumberedCursors(this);
}

/** One consumer number, held by one handle at a time. It moves values into its port, and never waits. */
export class Consumer {
  readonly port: Port;
  readonly #ring: Ring;

  /** IN_USE while another live handle holds the number. */
  constructor(ring: Ring, consumer: number) {
    const { region, cursors } = ring;
    this.#ring = ring;
    this.port = ring.port({ guard: cursors.joins, cursor: positionWord(region.body, consumer) });
    region.participants.join(SUBSCRIBER, {
      tracked: `consumer ${consumer}`,
      setUp: (place) => {
        const position = cursors.position(consumer);
        if (position > ring.head) throw region.corrupt(`a stored position (${position}) is past its head`);
        c.store32(consumerWord(region.body, place), consumer);
        this.port.seek(position);
      },
    });
    region.attach({ close: () => this.port.stop() });
  }

  /** Moves the next value into the port's scratch. */
  get(): boolean {
    const result = c.photonGetScratch(this.port.address);
    return result === DONE || this.#getSlowly(result);
  }

  #getSlowly(first: number): boolean {
    const { port } = this;
    const ring = this.#ring;
    let result = first;
    if (result === EMPTY) ring.region.tickIfDue();
    ring.region.assertUsable();
    if (result === STOPPED) {
      port.allow(Number.MAX_SAFE_INTEGER, ring.checked(c.load64(ring.cursors.joins), "join count"));
      result = c.photonGetScratch(port.address);
    }
    if (result === DONE || result === EMPTY) return result === DONE;
    throw ring.region.corrupt(`the unread value at position ${port.position} was overwritten`);
  }
}

function inspect(plain: Inspection, { capacity, maxSubscribers, type }: Config, body: Address): Inspection {
  const backlogOf = (consumer: number): number =>
    Math.min(Math.max(plain.published - c.load64(positionWord(body, consumer)), 0), capacity);
  const backlogs = Array.from({ length: maxSubscribers }, (_, consumer) => backlogOf(consumer));
  return {
    ...plain,
    details: { capacity, consumerCount: maxSubscribers, messageSize: type.size, pending: Math.max(...backlogs) },
    participant(role, place) {
      const backlog = role === SUBSCRIBER ? backlogs[c.load32(consumerWord(body, place))] : undefined;
      return backlog === undefined ? {} : { backlog, holdingBack: backlog === capacity };
    },
  };
}

/** A kind whose body is a bounded ring with `maxSubscribers` numbered consumers. */
export function numberedKind(name: string, noun: string): Kind<Config, Ring> {
  const plain = ringKind(name, noun);
  return defineKind({
    ...plain,
    bind: (region: Region<Config, Ring>) => new NumberedRing(region),
    inspect: (config, body, image) => inspect(plain.inspect(config, body, image), config, body),
  });
}
