// Values that show a tear: every double in them is the same. Children load this too.
import { f64, struct, tism } from "../../src/index.ts";

export const Pair = struct({ a: f64, b: f64 });
export const pair = (n) => ({ a: n, b: n });

/** The cell "x" of a sandbox, through handles that close after the test. */
export const cellsOf = (box) => ({
  create: (n = 1, options = {}) => box.own(tism.create("x", Pair, pair(n), { dir: box.dir, ...options })),
  open: () => box.own(tism.open("x", Pair, { dir: box.dir })),
  openRaw: () => box.own(tism.open("x", undefined, { dir: box.dir })),
});

/** Reads at least `reads` times, and until it has seen `changes` values. Returns how many were torn or went back. */
export function countTorn(reader, reads, changes) {
  const words = new Float64Array(reader.dataSize / 8);
  const bytes = Buffer.from(words.buffer);
  const [head, tail] = [bytes.subarray(0, -8), bytes.subarray(8)];
  let torn = 0;
  for (let last = 0; reads > 0 || changes > 0; reads--, last = words[0]) {
    reader.readInto(bytes, PATIENT);
    if (!head.equals(tail) || words[0] < last) torn++;
    if (words[0] !== last) changes--;
  }
  return torn;
}

const PATIENT = { timeoutMs: 60_000, strategy: "yield" };
