import type { ScalarKind } from "./layout.ts";

/** A layout joined to the custom codecs inside it: all that is needed to read and write a value. */
export type Shape = ScalarShape | BytesShape | CustomShape | ArrayShape | StructShape;

export interface ScalarShape {
  readonly kind: ScalarKind;
  readonly size: number;
}

export interface BytesShape {
  readonly kind: "string" | "blob";
  readonly size: number;
}

export interface CustomShape {
  readonly kind: "custom";
  readonly size: number;
  readonly id: string;
  /** Its result is unchecked. */
  encode(value: unknown): unknown;
  decode(bytes: Uint8Array): unknown;
}

export interface ArrayShape {
  readonly kind: "array";
  readonly size: number;
  readonly length: number;
  readonly element: Shape;
}

export interface StructShape {
  readonly kind: "struct";
  readonly size: number;
  readonly fields: readonly { readonly name: string; readonly offset: number; readonly shape: Shape }[];
}

export type Fields = Record<string, unknown>;

/** What `generate` and `interpret` both make of a shape. `readInto` and `reset` serve structs only. */
export interface Routines {
  write(view: DataView, offset: number, value: unknown): void;
  read(view: DataView, offset: number): unknown;
  zero(): unknown;
  readInto(view: DataView, offset: number, target: unknown): void;
  reset(draft: unknown): void;
}
