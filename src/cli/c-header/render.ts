import type { Layout } from "../../index.ts";
import { literal, memberNames, unique } from "./names.ts";

type Struct = Extract<Layout, { kind: "struct" }>;

const C_TYPES: Readonly<Record<Exclude<Layout["kind"], "array" | "struct">, string>> = {
  u8: "uint8_t",
  i8: "int8_t",
  u16: "uint16_t",
  i16: "int16_t",
  u32: "uint32_t",
  i32: "int32_t",
  u64: "uint64_t",
  i64: "int64_t",
  f32: "float",
  f64: "double",
  bool: "bool",
  string: "char",
  blob: "uint8_t",
  opaque: "uint8_t",
};

/** Struct definitions, each after those that it needs. */
class Definitions {
  readonly blocks: string[] = [];
  readonly #tags = new Set<string>();

  /** Returns the struct's tag, which is also its typedef. */
  define(layout: Struct, wanted: string): string {
    const tag = unique(wanted, this.#tags);
    const members = memberNames(layout.fields.map((field) => field.name));
    const declarations: string[] = [];
    const facts = [`sizeof(${tag}) == ${layout.size}`, `alignof(${tag}) == ${layout.align}`];
    for (const [index, { name, offset, type }] of layout.fields.entries()) {
      const member = members[index] as string;
      const origin = member === name ? "" : ` /* ${literal(name)} */`;
      declarations.push(`  ${this.#declare(type, member, `${tag}_${member}`.replace(/_+/g, "_"))};${origin}`);
      facts.push(`offsetof(${tag}, ${member}) == ${offset}`);
    }
    const assertions = facts.map((fact) => `static_assert(${fact}, "the channel's layout differs");`);
    this.blocks.push([`typedef struct ${tag} {`, ...declarations, `} ${tag};`, ...assertions].join("\n"));
    return tag;
  }

  #declare(layout: Layout, declarator: string, tag: string): string {
    switch (layout.kind) {
      case "array":
        return this.#declare(layout.element, `${declarator}[${layout.length}]`, tag);
      case "struct":
        // With "struct", because in C++ a member may hide the typedef.
        return `struct ${this.define(layout, tag)} ${declarator}`;
      case "opaque":
        return `alignas(${layout.align}) ${C_TYPES.opaque} ${declarator}[${layout.size}]`;
      case "string":
      case "blob":
        return `${C_TYPES[layout.kind]} ${declarator}[${layout.size}]`;
      default:
        return `${C_TYPES[layout.kind]} ${declarator}`;
    }
  }
}

/** A header for C11 and C++17. `prefix` is an identifier. A type that is no struct becomes the one member, `value`. */
export function renderHeader(channel: string, typeId: string, layout: Layout, prefix: string): string {
  const { size, align } = layout;
  const definitions = new Definitions();
  const fields = [{ name: "value", offset: 0, type: layout }];
  definitions.define(layout.kind === "struct" ? layout : { kind: "struct", size, align, fields }, `${prefix}_message`);
  const macro = prefix.toUpperCase();
  // Two channels with one prefix then clash aloud, where a shared guard would drop the second in silence.
  const guard = `${macro}_MESSAGE_${Bun.hash.crc32(`${channel}\0${typeId}`).toString(16).toUpperCase()}_H`;
  return `/* The messages of the channel ${literal(channel)}. Printed by "shmbus header"; do not edit. */
#ifndef ${guard}
#define ${guard}

#include <assert.h>
#include <stdalign.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define ${macro}_NAME ${literal(channel)}
#define ${macro}_TYPE_ID ${literal(typeId)}

${definitions.blocks.join("\n\n")}

#endif`;
}
