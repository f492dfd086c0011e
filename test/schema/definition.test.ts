import { expect, test } from "bun:test";
import { array, blob, bytes, type Fixed, f64, json, string, struct, text, u8, u32 } from "../../src/schema/index.ts";
import { checkCodec, checkFixed, isFixed, parseStoredType, storeType } from "../../src/schema/internal.ts";
import { date, failure } from "./support.ts";

const nested = (depth: number): Fixed<unknown> => (depth === 0 ? u8 : array(nested(depth - 1), 1));
const wide = (count: number, nameLength = 0): Fixed<unknown> =>
  struct(Object.fromEntries(Array.from({ length: count }, (_, i) => [`f${i}`.padEnd(nameLength, "_"), u8])));

function fnv1a64(canonical: string): string {
  let hash = 0xcbf29ce484222325n;
  for (const byte of Buffer.from(canonical)) hash = BigInt.asUintN(64, (hash ^ BigInt(byte)) * 0x100000001b3n);
  return hash.toString(16).padStart(16, "0");
}

test("an id is FNV-1a 64 of the documented text", () => {
  expect(fnv1a64("foobar")).toBe("85944171f73967e8");
  expect(u32.id).toBe(fnv1a64("u32"));
  expect(struct({ id: u32, price: f64 }).id).toBe(fnv1a64("struct(2:id@0=u32,5:price@8=f64)"));
  expect(struct({ é: array(string(3), 2), b: blob(1), at: date }).id).toBe(
    fnv1a64("struct(2:é@0=array(string(3),2),1:b@6=blob(1),2:at@8=opaque(6:date/1,8,8))"),
  );
});

test("types at the limits can be built and stored", () => {
  const types = [blob(2 ** 28), array(u32, 2 ** 26), nested(16), wide(1, 128), wide(1200, 128), array(wide(3000), 2)];
  for (const type of types) {
    const stored = JSON.stringify(storeType(type));
    expect(stored.length).toBeLessThan(256 * 1024);
    expect(parseStoredType(JSON.parse(stored)).id).toBe(type.id);
  }
});

test.each<[string, () => unknown]>([
  ["from 1 to 268435456, not 0", () => string(0)],
  ["not 1.5", () => blob(1.5)],
  ["not 268435457", () => blob(2 ** 28 + 1)],
  ["not 67108865", () => array(u8, 2 ** 26 + 1)],
  ["takes 536870912 bytes", () => array(f64, 2 ** 26)],
  ["takes 268435457 bytes", () => struct({ a: blob(2 ** 28), b: u8 })],
  ["more than 16 deep", () => nested(17)],
  ["more than 4096 fields", () => struct({ a: wide(2048), b: wide(2047) })],
  ["description takes", () => wide(1500, 128)],
  ["1 to 128 UTF-8 bytes", () => wide(1, 129)],
  ["at least one field", () => struct({})],
  ["is an integer", () => struct({ b: u8, 1: u8 })],
  ["lone surrogate", () => struct({ "\ud800": u8 })],
  ["NUL", () => struct({ "a\0": u8 })],
  ["has a meaning", () => struct({ ["__proto__"]: u8 })],
  ["cannot be inherited", () => struct({ a: u8, __proto__: u8 })],
  ["symbol", () => struct({ a: u8, [Symbol()]: u8 })],
  ["object of fields", () => struct([u8] as never)],
  ['field "a" must have a fixed size', () => struct({ a: text as never })],
  ["call it", () => struct({ a: string as never })],
  ["power of two", () => array({ ...date, size: 6, align: 3 }, 1)],
  ["multiple of its alignment", () => checkCodec({ ...date, size: 9 }, "type")],
  ["type must be a message type, not undefined", () => checkFixed(undefined, "type")],
  ["the id of type", () => checkCodec({ ...text, id: "" }, "type")],
  ["1 to 256 UTF-8 bytes", () => json("é".repeat(129))],
  ["built-in", () => json("text")],
  ["4 bytes, not 3", () => u32.decode(new Uint8Array(3))],
  ["a Uint8Array", () => bytes.encode("a" as never)],
  ["lone surrogates", () => text.encode("\udc00")],
  ["JSON can express", () => json("j").encode(undefined)],
  ["cannot be written as JSON", () => json("j").encode(1n)],
])("refused: %s", (phrase, action) => {
  expect(failure(action)).toStartWith("INVALID_ARGUMENT");
  expect(failure(action)).toContain(phrase);
});

test("bytes, text and json carry values of any size", () => {
  const source = Buffer.from([1, 2]);
  const copy = bytes.decode(source);
  source.fill(0);
  expect([...copy]).toEqual([1, 2]);
  expect(text.decode(text.encode("\ufeffé\0😀"))).toBe("\ufeffé\0😀");
  expect(json("j").decode(json("j").encode({ a: [null, "é"] }))).toEqual({ a: [null, "é"] });
  expect(failure(() => text.decode(Uint8Array.of(0xff)))).toStartWith("CORRUPT");
  expect(failure(() => json("j").decode(text.encode("{")))).toStartWith("CORRUPT");
  expect([isFixed(bytes), isFixed(u8), isFixed(date)]).toEqual([false, true, true]);
});
