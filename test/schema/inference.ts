// Compiled by inference.test.ts, never run.

import { expectTypeOf } from "bun:test";
import {
  array,
  blob,
  bool,
  type bytes,
  f64,
  type Infer,
  json,
  type Layout,
  string,
  struct,
  text,
  u64,
} from "../../src/schema/index.ts";

const Point = struct({ x: f64, y: f64 } as const);
const Path = struct({ id: u64, open: bool, name: string(8), key: blob(4), points: array(Point, 2) });

expectTypeOf<Infer<typeof Path>>().toEqualTypeOf<{
  id: bigint;
  open: boolean;
  name: string;
  key: Uint8Array<ArrayBuffer>;
  points: { x: number; y: number }[];
}>();
expectTypeOf<Infer<typeof bytes>>().toEqualTypeOf<Uint8Array<ArrayBuffer>>();
expectTypeOf(Point.encode({ x: 1, y: 2 })).toEqualTypeOf<Uint8Array<ArrayBuffer>>();
expectTypeOf(json<{ a: 1 }>("a").decode).returns.toEqualTypeOf<{ a: 1 }>();
expectTypeOf(json("a").decode).returns.toBeUnknown();
expectTypeOf(Path.layout).toEqualTypeOf<Layout>();
if (Path.layout.kind === "struct") expectTypeOf(Path.layout.fields[0]?.offset).toEqualTypeOf<number | undefined>();

// @ts-expect-error a field is missing
Point.encode({ x: 1 });
// @ts-expect-error a u64 is a bigint
u64.encode(1);
// @ts-expect-error a field must have a fixed size
struct({ note: text });
// @ts-expect-error an element must have a fixed size
array(json("a"), 2);
