import { quote, ShmError, show } from "../core/errors.ts";
import type { Fixed, Infer, Schema } from "./codec.ts";
import { define, definitionOf } from "./definition.ts";
import { arrayLayout, bytesLayout, type ScalarKind, scalarLayout, structLayout } from "./layout.ts";
import type { Shape } from "./shape.ts";

function scalar<T>(kind: ScalarKind): Schema<T> {
  const layout = scalarLayout(kind);
  return define(layout, layout);
}

/** `uint8_t`. */
export const u8: Schema<number> = scalar("u8");
/** `int8_t`. */
export const i8: Schema<number> = scalar("i8");
/** `uint16_t`. */
export const u16: Schema<number> = scalar("u16");
/** `int16_t`. */
export const i16: Schema<number> = scalar("i16");
/** `uint32_t`. */
export const u32: Schema<number> = scalar("u32");
/** `int32_t`. */
export const i32: Schema<number> = scalar("i32");
/** `float`. Values are rounded; a finite one that would round to infinity is refused. */
export const f32: Schema<number> = scalar("f32");
/** `double`. */
export const f64: Schema<number> = scalar("f64");
/** `uint64_t`. Reading one allocates a bigint. */
export const u64: Schema<bigint> = scalar("u64");
/** `int64_t`. Reading one allocates a bigint. */
export const i64: Schema<bigint> = scalar("i64");
/** `bool`: one byte, written as 0 or 1. */
export const bool: Schema<boolean> = scalar("bool");

/** `char[byteLength]`: UTF-8, padded with NULs. Text that does not fit is TOO_LARGE, never cut. */
export function string(byteLength: number): Schema<string> {
  const layout = bytesLayout("string", byteLength);
  return define(layout, layout);
}

/** `uint8_t[byteLength]`. Fewer bytes are padded with zeros and read back with them; more are TOO_LARGE. */
export function blob(byteLength: number): Schema<Uint8Array<ArrayBuffer>> {
  const layout = bytesLayout("blob", byteLength);
  return define(layout, layout);
}

/** A C array: exactly `length` elements. */
export function array<T>(element: Fixed<T>, length: number): Schema<T[]> {
  const inner = definitionOf(element, "the element of an array");
  const layout = arrayLayout(inner.layout, length);
  return define(layout, { kind: "array", size: layout.size, length, element: inner.shape });
}

/** A C struct, with its fields in the order written. Other properties of a value are ignored. */
export function struct<F extends Record<string, Fixed<unknown>>>(
  fields: F,
): Schema<{ -readonly [K in keyof F]: Infer<F[K]> }> {
  checkFields(fields);
  const members = Object.entries(fields).map(([name, type]) => ({
    name,
    ...definitionOf(type, `field ${quote(name)}`),
  }));
  const layout = structLayout(members.map((member) => [member.name, member.layout]));
  const placed = layout.fields.map(({ name, offset }, i) => ({ name, offset, shape: members[i]?.shape as Shape }));
  return define(layout, { kind: "struct", size: layout.size, fields: placed });
}

/** Refuses what Object.entries would silently leave out, such as `{ __proto__: u8 }`, which sets a prototype. */
function checkFields(fields: unknown): void {
  if (typeof fields !== "object" || fields === null || Array.isArray(fields)) {
    throw new ShmError("INVALID_ARGUMENT", `struct needs an object of fields, as in { x: f64 }, not ${show(fields)}`);
  }
  const inherited = Object.keys(Object.getPrototypeOf(fields) ?? {});
  if (inherited.length > 0 || Object.getOwnPropertySymbols(fields).length > 0) {
    throw new ShmError("INVALID_ARGUMENT", 'a field cannot be inherited, or be named by a symbol or "__proto__"');
  }
}
