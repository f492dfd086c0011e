import {
  type Address,
  Cursor,
  c,
  type Departure,
  defineKind,
  Flags,
  type Inspection,
  KeptCursors,
  type Kind,
  type Region,
} from "../core/index.ts";
import { Body, Row } from "../photon/layout.ts";
import type { Config as RingConfig } from "../photon/options.ts";
import { PUBLISHER, Ring, ringKind, SUBSCRIBER } from "../photon/ring.ts";
import { bodyBytes, Extra, extraOffset, Log } from "./layout.ts";
import { type Config, parse, sizesOf } from "./options.ts";
import { Runs } from "./runs.ts";

/** photon's ring of runs, with cursors that count records and keep them while nobody subscribes. */
export class RecordRing extends Ring {
  declare readonly config: Config;
  override readonly cursors: KeptCursors;
  /** In records. */
  readonly capacity: number;
  readonly runs: Runs;
  readonly #extra: Address;

  constructor(region: Region<RingConfig, Ring>) {
    super(region);
    const { body } = region;
    const { config } = this;
    this.capacity = sizesOf(config).capacity;
    this.runs = new Runs(config, body, (finding) => region.corrupt(finding));
    this.#extra = body + extraOffset(config);
    const kept = this.#extra + Extra.kept;
    this.cursors = new KeptCursors(region, SUBSCRIBER, body + Body.joins, body + Body.rows, Row.bytes, kept);
  }

  /** The number of records that have been pushed. */
  get total(): number {
    this.runs.tip();
    return this.runs.end;
  }

  /**
   * No source is left, and the last to go was closed. A dead one counts as present until it is repaired. A scan can
   * miss both sides of a handover, so it counts only if nobody came or went meanwhile; whoever did wakes the waits.
   */
  get isFinished(): boolean {
    const members = this.members;
    return !this.publishers.anyActive() && c.load32(this.#extra + Extra.finished) !== 0 && this.members === members;
  }

  /** There was a source, and none is alive. Asks the kernel, and guards its scan as `isFinished` does. */
  get isDeserted(): boolean {
    const members = this.members;
    return this.publishers.used > 0 && !this.publishers.anyAlive() && this.members === members;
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

function inspect(config: Config, body: Address): Inspection {
  const sizes = sizesOf(config);
  const runs = new Runs(config, body);
  runs.tip();
  return {
    published: runs.end,
    type: config.record.id,
    storedType: config.record,
    details: { ...sizes, messageSize: config.record.size },
    participant(role, index) {
      if (role !== SUBSCRIBER) return {};
      const behind = runs.end - c.load64(body + Body.rows + index * Row.bytes + Cursor.position);
      return { backlog: Math.min(Math.max(behind, 0), sizes.capacity), holdingBack: behind >= sizes.capacity };
    },
  };
}

const plain = ringKind("records", "record stream");

export const kind: Kind<RingConfig, Ring> = defineKind({
  ...plain,
  parse,
  plan: (config) => ({ ...plain.plan(config), bodyBytes: bodyBytes(config) }),
  bind: (region: Region<RingConfig, Ring>) => new RecordRing(region),
  inspect: (config, body) => inspect(config as Config, body),
});
