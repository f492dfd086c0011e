import {
  type Address,
  c,
  type Departure,
  defineKind,
  Flags,
  type Image,
  type Inspection,
  type Kind,
  type Region,
} from "../core/index.ts";
import { Body, Row } from "../photon/layout.ts";
import type { Config } from "../photon/options.ts";
import { PUBLISHER, Ring, ringKind, SUBSCRIBER } from "../photon/ring.ts";
import { KeptCursors } from "../pipe/kept-cursors.ts";
import { bodyBytes, Extra, extraOffset, Log } from "./layout.ts";

/** photon's ring, keeping its records while nobody subscribes. */
export class RecordRing extends Ring {
  override readonly cursors: KeptCursors;
  readonly #extra: Address;

  constructor(region: Region<Config, Ring>) {
    super(region);
    const { body, config } = region;
    this.#extra = body + extraOffset(config);
    const kept = this.#extra + Extra.kept;
    this.cursors = new KeptCursors(region, SUBSCRIBER, body + Body.joins, body + Body.rows, Row.bytes, kept);
  }

  /** No source is left, and the last to go was closed. A dead one counts as present until it is repaired. */
  get isFinished(): boolean {
    return !this.publishers.anyActive() && c.load32(this.#extra + Extra.finished) !== 0;
  }

  logOf(place: number): Address {
    return this.#extra + Extra.logs + place * Log.bytes;
  }

  override repair(departure: Departure): void {
    super.repair(departure);
    if (departure.role !== PUBLISHER) return;
    c.store32(this.#extra + Extra.finished, this.publishers.slot(departure.index).flags & Flags.LEAVING);
  }
}

const plain = ringKind("records", "record stream");

function inspect(config: Config, body: Address, image: Image): Inspection {
  const { capacity, maxPublishers: maxSources, maxSubscribers, type } = config;
  return {
    ...plain.inspect(config, body, image),
    details: { capacity, maxSources, maxSubscribers, messageSize: type.size },
  };
}

export const kind: Kind<Config, Ring> = defineKind({
  ...plain,
  plan: (config) => ({ ...plain.plan(config), bodyBytes: bodyBytes(config) }),
  bind: (region: Region<Config, Ring>) => new RecordRing(region),
  inspect,
});
