import { expect, test } from "bun:test";
import * as fc from "fast-check";
import { array, bytes, type Codec, type Fixed, f32, f64, json, struct, text, u8 } from "../../src/schema/index.ts";
import { accessOf, describeMismatch, parseStoredType, restoreType, storeType } from "../../src/schema/internal.ts";
import { cases, seed } from "./arbitrary.ts";
import { date, failure, viewOf } from "./support.ts";

const restored = (codec: Codec<unknown>): Codec<unknown> | undefined =>
  restoreType(parseStoredType(JSON.parse(JSON.stringify(storeType(codec)))));

test("a restored type has the same id and reads the same values", async () => {
  const property = fc.property(cases, ([{ type }, value]) => {
    const copy = restored(type);
    expect(copy).toMatchObject({ id: type.id, layout: type.layout });
    expect(copy?.decode(type.encode(value))).toEqual(value);
  });
  await fc.assert(property, { seed, numRuns: 50 });
});

test("encodings are restored; custom types become raw bytes or nothing", () => {
  expect(restored(bytes)).toBe(bytes);
  expect(restored(text)).toBe(text);
  expect(storeType(json("order"))).toEqual({ id: "order", encoding: "json" });
  expect(restored(json("order"))?.decode(text.encode("[1]"))).toEqual([1]);
  expect(restored({ ...text, id: "csv" })).toBeUndefined();
  const raw = date.encode(new Date(9));
  expect(restored(date)).toMatchObject({ id: "date/1", size: 8, align: 8 });
  expect(restored(date)?.decode(raw)).toEqual(raw);
  expect(restored(struct({ at: date }))?.decode(raw)).toEqual({ at: raw });
});

test("a wrapper keeps the layout it wraps, and its own encode", () => {
  const letter: Fixed<string> = {
    ...u8,
    encode: (value) => u8.encode(value.charCodeAt(0)),
    decode: (encoded) => String.fromCharCode(u8.decode(encoded)),
  };
  expect(storeType(struct({ a: letter }))).toEqual(storeType(struct({ a: u8 })));
  expect(accessOf(letter).read(viewOf(Uint8Array.of(97)), 0)).toBe("a");
  expect(storeType({ ...letter, id: "letter" })).toEqual({ id: "letter", size: 1, align: 1 });
});

test("a change to any value of a stored type is CORRUPT", () => {
  const source = JSON.stringify(storeType(struct({ a: u8, b: array(struct({ at: date }), 2) })));
  const values = [...source.matchAll(/(?<=:)(\d+|"[^"]*")/g)];
  expect(values.length).toBeGreaterThan(20);
  for (const { index, 0: old } of values) {
    for (const other of ["32", "-1", "1e99", '"i8"', '"constructor"', "null", "{}"]) {
      const damaged = source.slice(0, index) + other + source.slice(index + old.length);
      expect(failure(() => parseStoredType(JSON.parse(damaged)))).toStartWith("CORRUPT");
    }
  }
});

test("malformed, endless and huge descriptions are CORRUPT", () => {
  const cycle: Record<string, unknown> = { kind: "array", length: 1 };
  cycle.element = cycle;
  const fan = (type: unknown): object => ({
    kind: "struct",
    size: 1000,
    align: 1,
    fields: Array.from({ length: 1000 }, (_, offset) => ({ name: `f${offset}`, offset, type })),
  });
  const twice = { kind: "struct", fields: [0, 1].map((offset) => ({ name: "a", offset, type: u8.layout })) };
  const layouts = [null, cycle, fan(fan(fan(u8.layout))), twice, { kind: "struct", fields: new Array(2 ** 30) }];
  const stored = [
    ...[null, "u8", [], { id: "a", size: 4 }, { id: "a", encoding: "xml" }, { id: "a", encoding: "text" }],
    ...[
      { id: "text", encoding: "json" },
      { ...storeType(u8), encoding: "json" },
    ],
    ...layouts.map((layout) => ({ id: "a", size: 1, align: 1, layout })),
  ];
  for (const value of stored) expect(failure(() => parseStoredType(value))).toStartWith("CORRUPT");
});

test.each<[string | undefined, Codec<unknown>, Codec<unknown>]>([
  [undefined, struct({ a: u8 }), struct({ a: u8 })],
  [
    "field p[0].x is f64 in the channel but f32 here",
    struct({ p: array(struct({ x: f64 }), 2) }),
    struct({ p: array(struct({ x: f32 }), 2) }),
  ],
  ["the channel has field a where this type has field b", struct({ a: u8, b: u8 }), struct({ b: u8, a: u8 })],
  ["field b is in the channel but missing here", struct({ a: u8, b: u8 }), struct({ a: u8 })],
  ["field b is here but missing in the channel", struct({ a: u8 }), struct({ a: u8, b: u8 })],
  ["the type is array(u8, 1) in the channel but array(u8, 2) here", array(u8, 1), array(u8, 2)],
  ['the type is json("a") in the channel but text here', json("a"), text],
  ['the type is the custom type "date/1" of 8 bytes in the channel but json("date/1") here', date, json("date/1")],
])("mismatch: %s", (phrase, stored, given) => {
  expect(describeMismatch(storeType(stored), storeType(given))).toBe(phrase as string);
});
