/** What the loader needs from the system before shmbus's own library is there. */
import type { Address } from "./signature.ts";

interface BunFfi {
  dlopen(path: string, table: object): { symbols: Record<string, unknown> };
  toArrayBuffer(at: Address, offset: number, length: number, context: Address, deallocator: Address): ArrayBuffer;
}

interface Libc {
  open(path: string, flags: number): number;
  read(fd: number, into: Uint8Array, length: number): bigint;
  flock(fd: number, operation: number): number;
  close(fd: number): number;
}

const OLDEST_BUN = "1.4.0";
let ffi: BunFfi | undefined;
let boundLibc: Libc | undefined;

export function checkRuntime(): void {
  if (typeof Bun === "undefined") throw new Error("it needs Bun, because it binds its C library with bun:ffi");
  if (process.platform === "win32") {
    throw new Error("it needs POSIX shared memory and locks, which Windows does not have; use WSL 2");
  }
  if (!["linux", "darwin"].includes(process.platform) || !["x64", "arm64"].includes(process.arch)) {
    throw new Error(`it runs on Linux and macOS, on x64 and arm64, and this is ${process.platform}-${process.arch}`);
  }
  if (Bun.semver.order(process.versions.bun, OLDEST_BUN) < 0) {
    throw new Error(`it needs Bun ${OLDEST_BUN} or later and this is ${process.versions.bun}; run "bun upgrade"`);
  }
}

export function bunFfi(): BunFfi {
  ffi ??= require("bun:ffi") as BunFfi;
  return ffi;
}

/** Slow to load, so only building and unpacking a library use it. */
export function nodeFs(): typeof import("node:fs") {
  return require("node:fs");
}

/** musl answers to glibc's name too. */
function libcName(): string {
  return process.platform === "darwin" ? "/usr/lib/libSystem.B.dylib" : "libc.so.6";
}

export function libc(): Libc {
  boundLibc ??= bunFfi().dlopen(libcName(), {
    open: { returns: "i32", args: ["cstring", "i32"] },
    read: { returns: "i64", args: ["i32", "ptr", "i64"] },
    flock: { returns: "i32", args: ["i32", "i32"] },
    close: { returns: "i32", args: ["i32"] },
  }).symbols as unknown as Libc;
  return boundLibc;
}

/** Such as "linux-x64-gnu", "linux-arm64-musl" or "darwin-arm64": what make/platforms.mk calls its libraries. */
export function platformName(): string {
  if (process.platform === "darwin") return `darwin-${process.arch}`;
  try {
    bunFfi().dlopen(libcName(), { gnu_get_libc_version: { returns: "cstring" } });
    return `linux-${process.arch}-gnu`;
  } catch {
    return `linux-${process.arch}-musl`;
  }
}

export function isFile(path: string): boolean {
  return Bun.file(path).size > 0;
}

/** The start of a file, or undefined if it cannot be had. Bun has no synchronous read but node:fs's. */
export function tryRead(path: string, length: number): Uint8Array | undefined {
  const fd = libc().open(path, 0);
  if (fd < 0) return undefined;
  const bytes = new Uint8Array(length);
  const count = Number(libc().read(fd, bytes, length));
  libc().close(fd);
  return count === length ? bytes : undefined;
}
