// Telling values for a word, and structural changes to JSON and to bytes.

const EDGES_32 = [0, 1, 2, 3, -1, -2, 255, 2 ** 16, 2 ** 20, 2 ** 24, 2 ** 30, 2 ** 31 - 1, 2 ** 31].map(BigInt);
const EDGES_64 = [
  ...[0n, 1n, -1n, -2n, -1000n, 2n ** 31n, 2n ** 32n - 1n, 2n ** 32n, 2n ** 40n, 2n ** 52n],
  ...[2n ** 53n - 2n, 2n ** 53n - 1n, 2n ** 53n, 2n ** 53n + 2n, -(2n ** 53n), 2n ** 62n, 2n ** 63n - 1n, 2n ** 63n],
];
const DOUBLES = [Number.NaN, Number.POSITIVE_INFINITY, Number.NEGATIVE_INFINITY, -1, 0.5, 2 ** 31, 2 ** 53, 1e300];
const STEPS = [1, 1, 2, 3, 7, 8, 16, 64, 1024, 8192, 2 ** 18];

const bitsOf = (double) => new BigUint64Array(Float64Array.of(double).buffer)[0];
const doubleOf = (bits) => new Float64Array(BigUint64Array.of(bits).buffer)[0];

/** A new value for a word of `bits` bits. `other` is the value of another word that is in use. */
export function tellingValue(random, bits, old, other) {
  const step = random.pick(STEPS) * random.pick([1, -1]);
  const edge = () => random.pick(bits === 32 ? EDGES_32 : EDGES_64);
  const choices = [
    edge,
    edge,
    edge,
    () => old + BigInt(step),
    () => old + BigInt(step),
    () => old ^ (1n << BigInt(random.below(bits))),
    () => other,
    () => (BigInt(random.u32()) << 32n) | BigInt(random.u32()),
  ];
  if (bits === 64) choices.push(() => bitsOf(random.oneIn(2) ? random.pick(DOUBLES) : doubleOf(old) + step));
  return BigInt.asUintN(bits, random.pick(choices)());
}

const NUMBERS = [0, 1, 2, 3, -1, 0.5, 255, 4096, 65536, 2 ** 20, 2 ** 28, 2 ** 31, 2 ** 32, 2 ** 53, 1e300];
const KINDS = ["photon", "crossbar", "tism", "pipe", "relay", "records", "struct", "array", "opaque", "string", "u64"];
const TEXTS = ["", "*", "../x", "a\0b", "\ud800", "\x1b[2J", "__proto__", "constructor", "x".repeat(300), ...KINDS];
const OTHERS = [null, true, false, [], {}, [[]], [null], { toString: 1 }, { length: 2 ** 32 }];

/** Every [parent, key] below `parent`. */
function placesIn(parent) {
  if (typeof parent !== "object" || parent === null) return [];
  return Object.keys(parent).flatMap((key) => [[parent, key], ...placesIn(parent[key])]);
}

function nested(value, depth) {
  let outer = value;
  for (let level = 0; level < depth; level++) {
    outer = { kind: "array", size: value?.size, align: value?.align, length: 1, element: outer };
  }
  return outer;
}

function replacementFor(random, old, places) {
  if (random.oneIn(2)) {
    if (typeof old === "boolean") return !old;
    if (typeof old === "number") return random.pick([old + 1, old - 1, old * 2, old + 8, 1, 2, random.pick(NUMBERS)]);
    if (Array.isArray(old)) return random.pick([old.slice(1), [...old, ...old], old.toReversed()]);
    if (typeof old === "object") return nested(old, random.pick([1, 40, 500]));
  }
  const [parent, key] = random.pick(places);
  return random.pick([random.pick(NUMBERS), random.pick(TEXTS), random.pick(OTHERS), parent[key], undefined]);
}

/** A copy of `value` with one member replaced or left out, and words for what was done. */
export function mutateJson(random, value) {
  const root = { value: structuredClone(value) };
  const places = placesIn(root);
  const [parent, key] = random.pick(places);
  const text = JSON.stringify(replacementFor(random, parent[key], places));
  parent[key] = text === undefined ? undefined : JSON.parse(text);
  return { value: root.value ?? null, change: `${key} = ${text?.slice(0, 60)}` };
}

/** A copy of `bytes` with a few runs overwritten, cut out, doubled, or replaced by one of `tokens`. */
export function mutateBytes(random, bytes, tokens = []) {
  let result = Buffer.from(bytes);
  for (let left = 1 + random.below(3); left > 0; left--) {
    const at = random.below(result.length + 1);
    const length = random.pick([1, 1, 2, 4, 8]);
    const word = new Uint8Array(BigUint64Array.of(tellingValue(random, 64, 0n, 1n)).buffer);
    const [middle, removed] = random.pick([
      [word.subarray(0, length), length],
      [word.subarray(0, length), length],
      [Uint8Array.of(result[at] + random.pick([1, -1])), 1],
      [new Uint8Array(0), random.pick([length, result.length])],
      [result.subarray(at, at + random.below(40)), 0],
      ...tokens.map(() => [Buffer.from(random.pick(tokens)), random.below(2)]).slice(0, 4),
    ]);
    result = Buffer.concat([result.subarray(0, at), middle, result.subarray(at + removed)]);
  }
  return result;
}
