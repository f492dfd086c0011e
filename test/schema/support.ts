import { ShmError } from "../../src/core/errors.ts";
import type { Fixed } from "../../src/schema/index.ts";

/** "CODE: message" of the ShmError that `action` throws. */
export function failure(action: () => unknown): string {
  try {
    action();
  } catch (error) {
    if (error instanceof ShmError) return `${error.code}: ${error.message}`;
    throw error;
  }
  throw new Error("nothing was thrown");
}

export function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

/** A custom type of fixed size. */
export const date: Fixed<Date> = {
  id: "date/1",
  size: 8,
  align: 8,
  layout: {},
  encode: (value) => new Uint8Array(Float64Array.of(value.getTime()).buffer),
  decode: (bytes) => new Date(viewOf(bytes).getFloat64(0, true)),
};
