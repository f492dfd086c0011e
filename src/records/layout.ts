/**
 * The body of a record stream: a bounded photon ring (src/photon/layout.ts), and after it
 *
 *     0     u64 kept: the oldest unread record, while there is no subscriber    raised by those that go
 *     8     u32 finished: the last source to go was closed, and did not die     written by repair
 *     128   a log of watermarks for each source's place                         written by its holder
 *
 * A log is a u64 count and LOGGED entries: the f64 number of records on the ring when the watermark was set, and
 * the f64 time. An entry is written first and counted afterwards, so a death leaves a whole one or none. A
 * subscriber checks the count again after its copy, and adopts a time once it has delivered that many records.
 */
import { LINE, roundUp } from "../core/index.ts";
import { geometryOf } from "../photon/layout.ts";
import type { Config } from "../photon/options.ts";

export const Extra = { kept: 0, finished: 8, logs: LINE } as const;

export const LOGGED = 256;
export const ENTRY_BYTES = 16;
export const Log = { count: 0, entries: LINE, bytes: LINE + LOGGED * ENTRY_BYTES } as const;

/** Where the words after the ring start. */
export function extraOffset(config: Config): number {
  return roundUp(geometryOf(config, config.type.size).bodyBytes, LINE);
}

export function bodyBytes(config: Config): number {
  return extraOffset(config) + Extra.logs + config.maxPublishers * Log.bytes;
}
