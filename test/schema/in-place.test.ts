import { expect, test } from "bun:test";
import { ShmError } from "../../src/core/errors.ts";
import { array, blob, f64, string, struct, u8 } from "../../src/schema/index.ts";
import { accessOf } from "../../src/schema/internal.ts";
import { failure, viewOf } from "./support.ts";

const Frame = struct({ name: string(4), origin: struct({ x: f64 }), rows: array(array(u8, 2), 2), data: blob(2) });
const access = accessOf(Frame);

test("properties are the bytes", () => {
  const bytes = new Uint8Array(Frame.size);
  const frame = access.inPlace(() => viewOf(bytes));
  frame.name = "cam";
  frame.origin.x = 1.5;
  frame.rows[0] = [1, 2];
  frame.rows[1]?.fill(9);
  frame.data[1] = 4;
  const expected = {
    name: "cam",
    origin: { x: 1.5 },
    rows: [
      [1, 2],
      [9, 9],
    ],
    data: Uint8Array.of(0, 4),
  };
  expect(Frame.decode(bytes)).toEqual(expected);
  expect(Frame.encode(frame)).toEqual(bytes);
  expect(JSON.stringify({ ...frame })).toBe(JSON.stringify(expected));
  expect(Object.keys(frame.rows)).toEqual(["0", "1"]);
  expect(frame.rows.flatMap((row) => [...row])).toEqual([1, 2, 9, 9]);
});

test("each access locates the bytes again, from nested objects too", () => {
  let view: DataView | undefined = viewOf(new Uint8Array(Frame.size));
  const frame = access.inPlace(() => {
    if (view === undefined) throw new ShmError("RELEASED", "gone");
    return view;
  });
  const { origin, rows } = frame;
  view = viewOf(Frame.encode({ ...access.zero(), origin: { x: 3 } }));
  expect(origin.x).toBe(3);
  view = undefined;
  for (const use of [() => origin.x, () => frame.origin, () => rows[0], () => Object.assign(origin, { x: 1 })]) {
    expect(failure(use)).toBe("RELEASED: gone");
  }
});

test("bad values, indexes and names are refused", () => {
  const bytes = new Uint8Array(Frame.size);
  const frame = access.inPlace(() => viewOf(bytes));
  expect(failure(() => frame.rows[1]?.fill(256))).toStartWith("INVALID_ARGUMENT: field rows[1][0] must be");
  expect(failure(() => Object.assign(frame, { origin: {} }))).toStartWith("INVALID_ARGUMENT: field origin.x must be");
  expect(failure(() => frame.rows.push([1, 1]))).toStartWith("INVALID_ARGUMENT: field rows has 2 fixed elements");
  expect([frame.rows[2], frame.rows[-1]]).toEqual([undefined, undefined]);
  expect(() => Object.assign(frame, { nmae: "" })).toThrow(TypeError);
  expect(bytes).toEqual(new Uint8Array(Frame.size));
});

test("a scalar has no in-place form", () => {
  expect(failure(() => accessOf(u8).inPlace(() => viewOf(new Uint8Array(1))))).toStartWith("INVALID_ARGUMENT");
});
