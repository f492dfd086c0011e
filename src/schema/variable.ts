// Types whose values differ in size.

import { quote, ShmError, show } from "../core/errors.ts";
import { type Codec, checkBytes } from "./codec.ts";
import { checkId } from "./layout.ts";

export type Encoding = "bytes" | "text" | "json";

const encodings = new WeakMap<object, Encoding>();
const encoder = new TextEncoder();
const decoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

/** Any bytes. `encode` returns its argument; `decode` allocates a copy. */
export const bytes: Codec<Uint8Array<ArrayBuffer>> = known("bytes", {
  id: "bytes",
  encode: (value) => (value instanceof Uint8Array ? value : refuse("a Uint8Array", value)),
  decode(encoded) {
    checkBytes(encoded);
    return new Uint8Array(encoded);
  },
});

/** Any well-formed string, as UTF-8. Decoding other bytes throws CORRUPT. */
export const text: Codec<string> = known("text", {
  id: "text",
  encode(value) {
    if (typeof value !== "string") refuse("a string", value);
    if (!value.isWellFormed()) refuse("a string without lone surrogates", value);
    return encoder.encode(value);
  },
  decode: decodeText,
});

/** Values as JSON.stringify writes them. Endpoints must agree on `id`; nothing checks a value against `T`. */
export function json<T = unknown>(id: string): Codec<T> {
  checkId(id, "the id of a json type");
  if (id === bytes.id || id === text.id) {
    throw new ShmError("INVALID_ARGUMENT", `the id ${quote(id)} belongs to a built-in type; choose another`);
  }
  return known<T>("json", { id, encode: encodeJson, decode: (encoded) => decodeJson(encoded) as T });
}

/** Undefined for any codec that was not made here. */
export function encodingOf(codec: Codec<unknown>): Encoding | undefined {
  return encodings.get(codec);
}

function known<T>(encoding: Encoding, codec: Codec<T>): Codec<T> {
  encodings.set(codec, encoding);
  return Object.freeze(codec);
}

function decodeText(encoded: Uint8Array): string {
  checkBytes(encoded);
  try {
    return decoder.decode(encoded);
  } catch (cause) {
    throw new ShmError("CORRUPT", `a message of ${encoded.length} bytes is not UTF-8`, { cause });
  }
}

function encodeJson(value: unknown): Uint8Array {
  let source: string | undefined;
  try {
    source = JSON.stringify(value);
  } catch (cause) {
    const reason = cause instanceof Error ? cause.message : show(cause);
    throw new ShmError("INVALID_ARGUMENT", `the value cannot be written as JSON: ${reason}`, { cause });
  }
  return encoder.encode(source ?? refuse("something that JSON can express", value));
}

function decodeJson(encoded: Uint8Array): unknown {
  const source = decodeText(encoded);
  try {
    return JSON.parse(source);
  } catch (cause) {
    throw new ShmError("CORRUPT", `a message of ${encoded.length} bytes is not JSON`, { cause });
  }
}

function refuse(expected: string, value: unknown): never {
  throw new ShmError("INVALID_ARGUMENT", `the value must be ${expected}, not ${show(value)}`);
}
