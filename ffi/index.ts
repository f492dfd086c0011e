import { locateLibrary } from "./locate.ts";
import type { Address, Callable } from "./signature.ts";
import { symbols } from "./symbols.ts";
import { bunFfi } from "./system.ts";

export type { Address };

type Library = { readonly [Name in keyof typeof symbols]: Callable<(typeof symbols)[Name]> };

/** The C library's functions. Empty until `load()`; failures are negative errno values. */
export const c = {} as Library;

let loadedPath: string | undefined;

function exportedName(name: string): string {
  return `shmbus_${name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`)}`;
}

/** Binds the C library once, and returns its path. Throws a plain Error that says what is missing. */
export function load(): string {
  if (loadedPath !== undefined) return loadedPath;
  const path = locateLibrary();
  const table = Object.entries(symbols).map(([name, signature]) => [name, exportedName(name), signature] as const);
  const bound = bunFfi().dlopen(
    path,
    Object.fromEntries(table.map(([, exported, signature]) => [exported, signature])),
  );
  Object.assign(c, Object.fromEntries(table.map(([name, exported]) => [name, bound.symbols[exported]])));
  loadedPath = path;
  return path;
}

/** An ArrayBuffer over native memory, with no copy. `deallocator(at, context)` runs when it is collected. */
export function wrapMemory(at: Address, length: number, context: Address, deallocator: Address): ArrayBuffer {
  return bunFfi().toArrayBuffer(at, 0, length, context, deallocator);
}
