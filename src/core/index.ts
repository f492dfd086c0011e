/** What the engines build on. */
export { type Address, c } from "../../ffi/index.ts";
export { list, type ParticipantInfo, type RegionInfo } from "./catalog/list.ts";
export { clean, remove } from "./catalog/remove.ts";
export { visitRegions } from "./catalog/scan.ts";
export * from "./errors.ts";
export * from "./handle.ts";
export * from "./options.ts";
export { File, retryWithin, statPath } from "./region/file.ts";
export { hasMagic } from "./region/header.ts";
export { damaged, type Image, takeGate, unlink } from "./region/image.ts";
export {
  type Departure,
  defineKind,
  type Engine,
  type Inspection,
  type Kind,
  type ParticipantDetails,
  type Placement,
  type Plan,
} from "./region/kind.ts";
export { Flags, LINE, Participant, SIGNAL_BYTES, State } from "./region/layout.ts";
export { Mapping } from "./region/mapping.ts";
export { BELL_PREFIX, DRAFT_PREFIX, folderOf, matchesPattern, REGION_PREFIX } from "./region/names.ts";
export { checkOwner, type OpenRequest, openRegion, subjectOf } from "./region/open.ts";
export * from "./region/options.ts";
export type { JoinRequest } from "./region/participants.ts";
export type { Part, Region } from "./region/region.ts";
export type { Role, Slot } from "./region/roster.ts";
export * from "./stream/cursors.ts";
export * from "./stream/end.ts";
export * from "./stream/kept-cursors.ts";
export * from "./stream/options.ts";
export * from "./stream/receiver.ts";
export * from "./system.ts";
export { whenFound } from "./wait/appear.ts";
export type { Bell } from "./wait/bells.ts";
export { spin } from "./wait/block.ts";
export { FINISHED, iteratorOf } from "./wait/iterator.ts";
export { after } from "./wait/line.ts";
export * from "./wait/options.ts";
export { Patience } from "./wait/patience.ts";
export { select, selectSync } from "./wait/select.ts";
export { RELAX_EVERY, type Signal } from "./wait/signal.ts";
export { Pace, type Ticked, ticker } from "./wait/ticker.ts";
export * from "./wait/waiter.ts";
export { fairly, Watch, type Watched } from "./wait/watch.ts";
