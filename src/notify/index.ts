/** notify: wake-ups without data. */
export type { NotificationRef } from "./backlog.ts";
export { type HubOptions, type NotificationDetails, NotificationHub } from "./hub.ts";
export type { Notified } from "./notified.ts";
export { Notify, type NotifyOptions } from "./notify.ts";
export { NotificationRing } from "./ring.ts";
export type { NotificationSlot } from "./slot.ts";
