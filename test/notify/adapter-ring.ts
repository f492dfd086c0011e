// NotificationRing for the shared suites.
import { notify } from "../../src/index.ts";

/** Its fields check each other. */
export const ref = (n) => ({
  sequence: n,
  sourceId: 7,
  eventType: 1,
  rowCount: n % 1000,
  timestamp: -n,
  batchOffset: 2 * n,
});

export function numberOf(found) {
  if (!Bun.deepEquals(found, ref(found.sequence))) throw new Error(`torn notification: ${JSON.stringify(found)}`);
  return found.sequence;
}

export function sender(name, options) {
  const ring = new notify.NotificationRing(name, 16, options);
  return { send: () => ring.push(ref(1)), close: () => ring.close() };
}

export function receiver(name, options) {
  const ring = new notify.NotificationRing(name, 16, options);
  return { receive: (wait) => ring.ready(wait).then(() => ring.pop()), close: () => ring.close() };
}

export const other = (name, options) => new notify.NotificationRing(name, 64, options);
export const huge = (name, options) => new notify.NotificationRing(name, 65536, options);
