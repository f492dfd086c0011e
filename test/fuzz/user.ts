// A user of one region, who makes seeded calls on whatever it holds and judges what comes back.
import { ShmError } from "../../src/index.ts";

/** No region here is a tenth of this. */
export const LARGEST_RESULT = 32 * 1024 * 1024;
const MOST_ITEMS = 100_000;

/** Reads a result as its user would, so that a view of the wrong memory shows. */
function examine(value, depth = 0) {
  if (typeof value !== "object" || value === null || depth > 2) return;
  if (ArrayBuffer.isView(value)) {
    if (value.byteLength > LARGEST_RESULT) throw new Error(`huge allocation: a result of ${value.byteLength} bytes`);
    Bun.hash.crc32(value);
  } else if (Array.isArray(value) && value.length > MOST_ITEMS) {
    throw new Error(`huge allocation: a result of ${value.length} items`);
  } else if (Array.isArray(value) || Object.getPrototypeOf(value) === Object.prototype) {
    for (const member of Object.values(value)) examine(member, depth + 1);
  }
}

export class User {
  /** Until it is set, CORRUPT is a fault too. */
  isDamaged = false;
  faults = [];
  /** How many calls succeeded on a damaged region, and how many gave CORRUPT. */
  tally = { succeeded: 0, corrupt: 0 };
  #held = [];
  #roots = [];
  #background = [];

  /** `api` has a table of calls for each type of object. A call takes `(object, user)`; `getters` lists names. */
  constructor(random, dir, api, note) {
    Object.assign(this, { random, dir, api, note });
  }

  judge = (error) => {
    const isCorrupt = error instanceof ShmError && error.code === "CORRUPT";
    this.tally.corrupt += Number(isCorrupt);
    this.note(`  ${error?.code ?? error}`);
    if (!(error instanceof ShmError) || (isCorrupt && !this.isDamaged)) this.faults.push(error?.stack ?? String(error));
  };

  async attempt(what, action) {
    this.note(what);
    try {
      const result = action();
      const value = result instanceof Promise ? await result : result;
      examine(value);
      this.tally.succeeded += Number(this.isDamaged);
    } catch (error) {
      this.judge(error);
    }
  }

  keep(type, object) {
    if (object !== undefined) this.#held.push({ type, object });
    return object;
  }

  /** Keeps a handle on the region itself. Closing these alone must release everything. */
  root(type, handle) {
    this.#roots.push(handle);
    return this.keep(type, handle);
  }

  /** Options for a wait that is soon over. */
  get briefly() {
    const strategy = this.random.pick(["adaptive", "adaptive", "sleep", "sleep", "spin", "yield", "backoff"]);
    return { timeoutMs: this.random.pick([0, 0, 0.01, 0.1]), strategy };
  }

  /** Leaves a wait running, asleep on its bell. It must be over once the region is closed. */
  leave(start) {
    this.#background.push(Promise.resolve(start({ strategy: "sleep" })).then(examine, this.judge));
  }

  /** Goes through an iterable that should finish by itself. */
  exhaust(iterable) {
    let count = 0;
    for (const item of iterable) {
      examine(item);
      if (++count > MOST_ITEMS) throw new Error(`hang: more than ${MOST_ITEMS} items from one call`);
    }
  }

  /** A callback that may be called often, but not without end. */
  get handler() {
    let count = 0;
    return (item) => {
      examine(item);
      if (++count === MOST_ITEMS) this.faults.push(`hang: a handler was called ${MOST_ITEMS} times`);
    };
  }

  async call({ type, object }, name) {
    const call = this.api[type][name];
    const action = name === "getters" ? () => call.map((getter) => object[getter]) : () => call(object, this);
    return this.attempt(`${type}.${name}`, action);
  }

  /** Names that start with "$" finish an object, and are chosen less often. */
  #namesOf(type, finishing) {
    return Object.keys(this.api[type]).filter((name) => finishing || !name.startsWith("$"));
  }

  /** Each step of `script` is "type.call", made on the newest object of that type. */
  async follow(script) {
    for (const step of script.trim().split(/\s+/)) {
      const [type, name] = step.split(".");
      if (this.api[type]?.[name] === undefined) throw new Error(`the fuzzer has no call ${step}`);
      const held = type === "start" ? { type } : this.#held.findLast((held) => held.type === type);
      if (held !== undefined) await this.call(held, name);
    }
  }

  async wander(steps) {
    for (let step = 0; step < steps && this.#held.length > 0; step++) {
      const held = this.random.pick(this.#held);
      const name = this.random.pick(this.#namesOf(held.type, this.random.oneIn(4)));
      await this.call(held, name);
      if (name === "$close") this.#held.splice(this.#held.indexOf(held), 1);
    }
  }

  /** Makes every call of the API once, on some object of its type. */
  async sweep(finishing) {
    const calls = Object.keys(this.api).flatMap((type) => this.#namesOf(type, finishing).map((name) => [type, name]));
    const chosen = calls.filter(([, name]) => name.startsWith("$") === finishing);
    for (const [type, name] of this.random.shuffled(chosen)) {
      const ofType = this.#held.filter((held) => held.type === type);
      if (type === "start" || ofType.length > 0) await this.call(this.random.pick(ofType) ?? { type }, name);
    }
  }

  async closeAll() {
    this.#held = [];
    for (const handle of this.#roots.splice(0)) await this.attempt("close", () => handle.close());
    this.note("waiting for the waits that close should have ended");
    await Promise.all(this.#background.splice(0));
  }
}
