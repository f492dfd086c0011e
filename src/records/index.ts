/** records: sources, a sink, and subscriptions that yield column batches with watermarks. */
import {
  checkOptions,
  checkValue,
  integer,
  type Location,
  locationRules,
  openRegion,
  optionMismatch,
  type RegionOptions,
  type Rules,
  regionRules,
  type ShmError,
  subjectOf,
} from "../core/index.ts";
import { type Config, configFor, MAX_CAPACITY, mismatchWith } from "../photon/options.ts";
import type { Fixed } from "../schema/index.ts";
import { checkFixed, restoreType, type StoredType, storeType } from "../schema/internal.ts";
import { fieldsOf } from "./columns.ts";
import { kind, type RecordRing } from "./ring.ts";
import { Stream } from "./stream.ts";

export type { Column, Columns } from "./columns.ts";
export type { Batch } from "./feed.ts";
export type { Source } from "./source.ts";
export type { Sink, Stream } from "./stream.ts";
export type { Subscription } from "./subscription.ts";

export interface Options extends RegionOptions {
  /** Default 16, at most 1,024; one more is LIMIT. With 1, pushing is quicker. */
  maxSources?: number;
  /** Default 64, at most 4,096. */
  maxSubscribers?: number;
}

const optionRules: Rules = { maxSources: integer(1, 1024), maxSubscribers: integer(1, 4096), ...regionRules };

function storeStruct(subject: string, type: Fixed<unknown>): StoredType {
  checkFixed(type, `${subject}: the type`);
  fieldsOf(subject, type);
  return storeType(type);
}

/** Creates the stream or joins it. `type` is a struct, and `capacity` any number of records from 2. */
export function create<T extends object>(
  name: string,
  type: Fixed<T>,
  capacity: number,
  options: Options = {},
): Stream<T> {
  const subject = subjectOf(kind, name);
  const stored = storeStruct(subject, type);
  checkValue(subject, "the capacity", capacity, integer(2, MAX_CAPACITY));
  checkOptions(subject, options, optionRules);
  const { maxSources = 16, maxSubscribers } = options;
  const shape = { capacity, bounded: true, multiProducer: maxSources > 1, maxPublishers: maxSources, maxSubscribers };
  const mismatch = (config: Config): ShmError | undefined =>
    mismatchWith(config, stored, { capacity, maxSubscribers }) ??
    optionMismatch({ maxSources: config.maxPublishers }, options, ["maxSources"]);
  const region = openRegion(kind, name, { options, create: configFor(subject, stored, shape), mismatch });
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
  const region = openRegion(kind, name, { options, mismatch: (config) => mismatchWith(config, stored, {}) });
  return new Stream(region.engine as RecordRing, type ?? (restoreType(region.config.type) as Fixed<T>));
}
