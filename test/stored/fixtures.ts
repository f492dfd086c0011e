import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";

export const FIXTURES = join(import.meta.dir, "v1");

const isMusl = process.platform === "linux" && readFileSync("/proc/self/maps", "utf8").includes("ld-musl");
/** What decides the size and meaning of a pthread_rwlock_t. */
export const PLATFORM = `${process.platform}-${process.arch}${isMusl ? "-musl" : ""}`;

export function unpack(fixture, path) {
  writeFileSync(path, Bun.gunzipSync(readFileSync(join(FIXTURES, `${fixture}.gz`))), { mode: 0o600 });
}
