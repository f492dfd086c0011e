import { ShmError, show } from "../core/errors.ts";
import {
  arrayLayout,
  bytesLayout,
  isScalarKind,
  type Layout,
  MAX_DEPTH,
  MAX_DESCRIPTION_BYTES,
  MAX_FIELDS,
  opaqueLayout,
  scalarLayout,
  structLayout,
} from "./layout.ts";
import type { Fields } from "./shape.ts";

/** No part is described in fewer bytes than the divisor. */
const MAX_PARTS = MAX_DESCRIPTION_BYTES / 32;

/**
 * Builds a layout afresh from untrusted data, and throws a ShmError unless every size and offset there is
 * the one that the layout rule gives. The work is bounded even if the data has cycles or shared parts.
 */
export function parseLayout(untrusted: unknown): Layout {
  let parts = 0;

  function parse(value: unknown, depth: number): Layout {
    if (depth > MAX_DEPTH) corrupt(`it nests more than ${MAX_DEPTH} deep`);
    if (++parts > MAX_PARTS) corrupt(`it has more than ${MAX_PARTS} parts`);
    const given = record(value);
    const layout = rebuild(given, depth);
    agree(`the size of a ${layout.kind}`, given.size, layout.size);
    agree(`the alignment of a ${layout.kind}`, given.align, layout.align);
    return layout;
  }

  function rebuild(given: Fields, depth: number): Layout {
    const { kind, fields } = given;
    if (isScalarKind(kind)) return scalarLayout(kind);
    if (kind === "string" || kind === "blob") return bytesLayout(kind, given.size);
    if (kind === "opaque") return opaqueLayout(given.id, given.size, given.align);
    if (kind === "array") return arrayLayout(parse(given.element, depth + 1), given.length);
    if (kind !== "struct") corrupt(`${show(kind)} is not a kind of type`);
    if (!Array.isArray(fields) || fields.length > MAX_FIELDS) corrupt(`a struct must list 1 to ${MAX_FIELDS} fields`);
    const members = Array.from(fields, record);
    const layout = structLayout(members.map((member) => [member.name, parse(member.type, depth + 1)]));
    for (const [index, { name, offset }] of layout.fields.entries()) {
      agree(`the offset of ${show(name)}`, members[index]?.offset, offset);
    }
    return layout;
  }

  return parse(untrusted, 0);
}

export function record(value: unknown): Fields {
  if (typeof value !== "object" || value === null) corrupt(`${show(value)} stands where an object belongs`);
  return value as Fields;
}

export function agree(what: string, found: unknown, expected: unknown): void {
  if (found !== expected) corrupt(`${what} is ${show(found)} and should be ${show(expected)}`);
}

export function corrupt(reason: string): never {
  throw new ShmError("CORRUPT", reason);
}
