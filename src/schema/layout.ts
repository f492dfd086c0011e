// The C layout rule and the limits. Types that are built and types that are read back from a region
// both get their layouts from these functions, so the two cannot disagree.

import { quote, ShmError, show } from "../core/errors.ts";

export const MAX_SIZE = 256 * 1024 * 1024;
export const MAX_ARRAY_LENGTH = 64 * 1024 * 1024;
export const MAX_ALIGN = 64;
export const MAX_DEPTH = 16;
export const MAX_FIELDS = 4096;
export const MAX_NAME_BYTES = 128;
export const MAX_ID_BYTES = 256;
/** Of a layout as JSON. The rest of a stored type fits in what is left of 256 KiB. */
export const MAX_DESCRIPTION_BYTES = 250 * 1024;

export type ScalarKind = "u8" | "i8" | "u16" | "i16" | "u32" | "i32" | "f32" | "f64" | "u64" | "i64" | "bool";

interface Extent {
  /** In bytes, padding included. */
  readonly size: number;
  readonly align: number;
}

/** A little-endian number, or a boolean of one byte. */
export interface ScalarLayout extends Extent {
  readonly kind: ScalarKind;
}

/** `size` bytes: UTF-8 padded with NULs, or raw. */
export interface BytesLayout extends Extent {
  readonly kind: "string" | "blob";
}

/** `length` elements, `element.size` bytes apart. */
export interface ArrayLayout extends Extent {
  readonly kind: "array";
  readonly length: number;
  readonly element: Layout;
}

/** A member of a struct, `offset` bytes from the struct's start. */
export interface FieldLayout {
  readonly name: string;
  readonly offset: number;
  readonly type: Layout;
}

/** Fields in the order of their offsets. */
export interface StructLayout extends Extent {
  readonly kind: "struct";
  readonly fields: readonly FieldLayout[];
}

/** Bytes that only the custom codec `id` can interpret. */
export interface OpaqueLayout extends Extent {
  readonly kind: "opaque";
  readonly id: string;
}

/** Where everything in a fixed-size type lies, as plain, frozen JSON data. */
export type Layout = ScalarLayout | BytesLayout | ArrayLayout | StructLayout | OpaqueLayout;

const SCALAR_SIZES: Readonly<Record<ScalarKind, number>> = {
  u8: 1,
  i8: 1,
  u16: 2,
  i16: 2,
  u32: 4,
  i32: 4,
  f32: 4,
  f64: 8,
  u64: 8,
  i64: 8,
  bool: 1,
};

export function isScalarKind(kind: unknown): kind is ScalarKind {
  return typeof kind === "string" && Object.hasOwn(SCALAR_SIZES, kind);
}

export function scalarLayout(kind: ScalarKind): ScalarLayout {
  return Object.freeze({ kind, size: SCALAR_SIZES[kind], align: SCALAR_SIZES[kind] });
}

export function bytesLayout(kind: "string" | "blob", size: unknown): BytesLayout {
  checkCount(size, MAX_SIZE, `the byte length of a ${kind}`);
  return Object.freeze({ kind, size, align: 1 });
}

export function opaqueLayout(id: unknown, size: unknown, align: unknown, what = "a custom type"): OpaqueLayout {
  checkId(id, `the id of ${what}`);
  checkCount(size, MAX_SIZE, `the size of ${what}`);
  checkCount(align, MAX_ALIGN, `the alignment of ${what}`);
  if ((align & (align - 1)) !== 0) refuse(`the alignment of ${what} must be a power of two, not ${align}`);
  if (size % align !== 0) refuse(`the size of ${what}, ${size}, must be a multiple of its alignment, ${align}`);
  return Object.freeze({ kind: "opaque", size, align, id });
}

export function arrayLayout(element: Layout, length: unknown): ArrayLayout {
  checkCount(length, MAX_ARRAY_LENGTH, "the length of an array");
  return withinLimits({ kind: "array", size: element.size * length, align: element.align, length, element });
}

export function structLayout(members: readonly (readonly [name: unknown, type: Layout])[]): StructLayout {
  if (members.length === 0) refuse("a struct needs at least one field");
  let end = 0;
  let align = 1;
  const names = new Set<string>();
  const fields = members.map(([name, type]): FieldLayout => {
    checkName(name);
    if (names.has(name)) refuse(`the field name ${quote(name)} appears twice`);
    names.add(name);
    const offset = roundUp(end, type.align);
    end = offset + type.size;
    align = Math.max(align, type.align);
    return Object.freeze({ name, offset, type });
  });
  return withinLimits({ kind: "struct", size: roundUp(end, align), align, fields: Object.freeze(fields) });
}

export function checkId(id: unknown, what: string): asserts id is string {
  checkLabel(id, MAX_ID_BYTES, what);
}

function checkName(name: unknown): asserts name is string {
  checkLabel(name, MAX_NAME_BYTES, "a field name");
  if (/^(0|[1-9]\d*)$/.test(name)) {
    refuse(`the field name ${quote(name)} is an integer, which JavaScript reorders; start it with a letter`);
  }
  if (name === "__proto__") refuse('the field name "__proto__" has a meaning in JavaScript; choose another');
}

function checkLabel(label: unknown, maxBytes: number, what: string): asserts label is string {
  if (typeof label !== "string" || label === "" || label.length > maxBytes || Buffer.byteLength(label) > maxBytes) {
    refuse(`${what} must be a string of 1 to ${maxBytes} UTF-8 bytes, not ${show(label)}`);
  }
  if (label.includes("\0") || !label.isWellFormed()) {
    refuse(`${what} must not contain NUL or a lone surrogate, as ${quote(label)} does`);
  }
}

function checkCount(count: unknown, max: number, what: string): asserts count is number {
  if (typeof count !== "number" || !Number.isInteger(count) || count < 1 || count > max) {
    refuse(`${what} must be an integer from 1 to ${max}, not ${show(count)}`);
  }
}

function withinLimits<L extends ArrayLayout | StructLayout>(layout: L): L {
  if (layout.size > MAX_SIZE) refuse(`the ${layout.kind} takes ${layout.size} bytes; the limit is ${MAX_SIZE}`);
  let fields = 0;
  const visit = (part: Layout, depth: number): void => {
    if (part.kind !== "array" && part.kind !== "struct") return;
    if (depth > MAX_DEPTH) refuse(`structs and arrays nest more than ${MAX_DEPTH} deep; flatten the type`);
    if (part.kind === "array") {
      visit(part.element, depth + 1);
      return;
    }
    fields += part.fields.length;
    if (fields > MAX_FIELDS) refuse(`the type has more than ${MAX_FIELDS} fields in all; use arrays for repeats`);
    for (const field of part.fields) visit(field.type, depth + 1);
  };
  visit(layout, 1);
  const described = Buffer.byteLength(JSON.stringify(layout));
  if (described > MAX_DESCRIPTION_BYTES) {
    refuse(
      `the type's description takes ${described} bytes; the limit is ${MAX_DESCRIPTION_BYTES}: use fewer fields or shorter names`,
    );
  }
  Object.freeze(layout);
  return layout;
}

function roundUp(offset: number, align: number): number {
  return Math.ceil(offset / align) * align;
}

function refuse(message: string): never {
  throw new ShmError("INVALID_ARGUMENT", message);
}
