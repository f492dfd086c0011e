/** relay: typed events whose handling can be awaited. */
export { Dropped, type Loss } from "./dropped.ts";
export { open } from "./open.ts";
export type { Options } from "./options.ts";
export type { Relay } from "./relay.ts";
export type { Subscription } from "./subscription.ts";
export type { Tracker } from "./tracker.ts";
