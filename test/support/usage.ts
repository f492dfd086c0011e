// What the calling process is using, on Linux. Children load this too.
import { readdirSync, readFileSync } from "node:fs";

export function usage(dir) {
  Bun.gc(true);
  const maps = readFileSync("/proc/self/maps", "utf8").trim().split("\n");
  return {
    descriptors: readdirSync("/proc/self/fd").length,
    mappings: maps.length,
    regionMappings: maps.filter((line) => line.includes(dir)).length,
    heapBytes: process.memoryUsage().heapUsed,
  };
}

/** The read and write calls of the calling thread so far. */
export function ioCalls() {
  const text = readFileSync("/proc/thread-self/io", "utf8");
  return { reads: Number(/syscr: (\d+)/.exec(text)[1]), writes: Number(/syscw: (\d+)/.exec(text)[1]) };
}

let poll;
/** Whether a foreign poll loop would find `fd` readable within `ms`. */
export function isReadable(fd, ms = 0) {
  poll ??= require("../../ffi/index.ts").c.poll;
  return poll(new Int32Array([fd, 1]), 1, ms) > 0;
}
