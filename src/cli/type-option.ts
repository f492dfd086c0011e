import { bytes, json, type StoredType, storeType, text } from "../index.ts";
import { type Invocation, UsageError } from "./command.ts";
import { quote } from "./text.ts";

/** What --type says that untyped bytes hold. */
export function statedType(invocation: Invocation): StoredType | undefined {
  const value = invocation.text("type");
  if (value === undefined) return undefined;
  if (value === "bytes" || value === "text") return storeType({ bytes, text }[value]);
  const match = /^json(?::(.+))?$/s.exec(value);
  if (match !== null) return storeType(json(match[1] ?? "json"));
  throw new UsageError(`--type must be bytes, text, json or json:ID, not ${quote(value)}`);
}

/** The type to show or read messages as. A channel's own type comes first, unless it says nothing but "bytes". */
export function typeToUse(own: StoredType, stated: StoredType | undefined): StoredType {
  return own.size === undefined && (own.encoding ?? "bytes") === "bytes" ? (stated ?? own) : own;
}
