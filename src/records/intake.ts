import { type Address, c, hasCode, Pace, RELAX_EVERY } from "../core/index.ts";
import { DONE, DONE_WAKE, NO_CELL, STOPPED } from "../photon/port.ts";
import { Writer } from "../photon/writer.ts";
import { Run } from "./layout.ts";
import type { RecordRing } from "./ring.ts";
import { Staging } from "./staging.ts";

/** Each retry means that another source has committed, so only damaged words can exhaust this. */
const MAX_ATTEMPTS = 2 ** 20;

function join(ring: RecordRing): Writer {
  try {
    return new Writer(ring);
  } catch (error) {
    if (!hasCode(error, "LIMIT")) throw error;
    const places = `all ${ring.config.maxPublishers} source places are taken`;
    throw ring.region.error("LIMIT", `${places}; close one or create it with a larger maxSources`);
  }
}

/** A source's place on the ring: commits encoded records in runs, and never waits. */
export class Intake {
  readonly writer: Writer;
  readonly #ring: RecordRing;
  readonly #held = new Staging();
  readonly #pace = new Pace();
  /** The stream as last seen: its runs, its records, and how many records it may reach while `joins` stays. */
  #run = 0;
  #end = 0;
  #limit = 0;
  #joins = 0;
  #untilTick = RELAX_EVERY;

  constructor(ring: RecordRing) {
    this.#ring = ring;
    this.writer = join(ring);
  }

  /** Commits records that lie one after another, and returns how many fitted. */
  put(from: Address, count: number): number {
    const { step, maxRecords } = this.#ring.runs.shape;
    let done = 0;
    try {
      for (let attempts = 0; done < count && (this.#end < this.#limit || this.#findRoom()); attempts++) {
        if (attempts === MAX_ATTEMPTS) throw this.#ring.region.corrupt("no commit can succeed");
        const length = Math.min(count - done, maxRecords, this.#limit - this.#end);
        if (!this.#commit(from + done * step, length, length * step)) continue;
        done += length;
        attempts = 0;
      }
    } catch (error) {
      if (done === 0) throw error;
    }
    return done;
  }

  /** `put` for one record in memory whose address can change. */
  putBytes(record: Uint8Array): boolean {
    this.#held.ensure(record.length);
    c.copy(this.#held.address, record, record.length);
    return this.put(this.#held.address, 1) === 1;
  }

  /** Looks for removal, and repairs dead subscribers that leave no room. True if there were any. */
  check(): boolean {
    const { region, cursors, capacity } = this.#ring;
    region.tick();
    return cursors.reapUpTo(this.#ring.total - capacity);
  }

  #commit(from: Address, length: number, bytes: number): boolean {
    const { port } = this.writer;
    if (--this.#untilTick <= 0) this.#tick();
    port.view.setFloat64(Run.first, this.#end, true);
    port.view.setFloat64(Run.end, this.#end + length, true);
    c.copy(port.scratch + Run.records, from, bytes);
    port.resize((Run.records + bytes) / 8);
    // The step stops at any later place, where `first` would be wrong.
    port.allow(this.#run + 1, this.#joins);
    const result = c.photonPutScratch(port.address);
    if (result === NO_CELL) this.writer.findCell();
    if (result === STOPPED) this.#limit = 0;
    if (result < DONE) return false;
    this.#run++;
    this.#end += length;
    if (result === DONE_WAKE) this.#ring.published.wakeSleepers();
    return true;
  }

  #tick(): void {
    const { published, region } = this.#ring;
    this.#untilTick = RELAX_EVERY;
    published.relax();
    region.tick();
    region.assertUsable();
  }

  #findRoom(): boolean {
    return this.#gate() || (this.#pace.isDueNow() && this.check() && this.#gate());
  }

  /** The joins before the cursors, as src/core/stream/cursors.ts requires. */
  #gate(): boolean {
    const ring = this.#ring;
    this.#limit = 0;
    this.#joins = ring.checked(c.load64(ring.cursors.joins), "join count");
    this.#run = ring.runs.tip();
    this.#end = ring.runs.end;
    this.#limit = ring.cursors.slowest() + ring.capacity;
    return this.#end < this.#limit;
  }
}
