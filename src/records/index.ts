/** records: sources, a sink, and subscriptions that yield column batches with watermarks. */
import { checkOptions, checkValue, type Location, locationRules, openRegion, subjectOf } from "../core/index.ts";
import type { Fixed } from "../schema/index.ts";
import { checkFixed, restoreType, type StoredType, storeType } from "../schema/internal.ts";
import { fieldsOf } from "./columns.ts";
import { type Config, capacityRule, configFor, mismatch, type Options, optionRules } from "./options.ts";
import { kind, type RecordRing } from "./ring.ts";
import { Stream } from "./stream.ts";

export type { Column, Columns } from "./columns.ts";
export type { Batch } from "./feed.ts";
export type { Options } from "./options.ts";
export type { Source } from "./source.ts";
export type { Sink, Stream } from "./stream.ts";
export type { Subscription } from "./subscription.ts";

function storeStruct(subject: string, type: Fixed<unknown>): StoredType {
  checkFixed(type, `${subject}: the type`);
  fieldsOf(subject, type);
  return storeType(type);
}

/** Creates the stream or joins it. `type` is a struct, and `capacity` any number of records from 1. */
export function create<T extends object>(
  name: string,
  type: Fixed<T>,
  capacity: number,
  options: Options = {},
): Stream<T> {
  const subject = subjectOf(kind, name);
  const stored = storeStruct(subject, type);
  checkValue(subject, "the capacity", capacity, capacityRule);
  checkOptions(subject, options, optionRules);
  const region = openRegion(kind, name, {
    options,
    create: configFor(stored, capacity, options),
    mismatch: (config) => mismatch(config as Config, stored, { ...options, capacity }),
  });
  return new Stream(region.engine as RecordRing, type);
}

/** Joins only; NOT_FOUND otherwise. Without `type`, records are decoded with the type stored in the stream. */
export function open<T extends object = Record<string, unknown>>(
  name: string,
  type?: Fixed<T>,
  options?: Location,
): Stream<T> {
  const subject = subjectOf(kind, name);
  const stored = type === undefined ? undefined : storeStruct(subject, type);
  checkOptions(subject, options, locationRules);
  const region = openRegion(kind, name, { options, mismatch: (config) => mismatch(config as Config, stored, {}) });
  const ring = region.engine as RecordRing;
  return new Stream(ring, type ?? (restoreType(ring.config.record) as Fixed<T>));
}
