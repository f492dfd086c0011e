// NotificationHub for the shared suites.
import { notify } from "../../src/index.ts";

export function sender(name, options) {
  const hub = new notify.NotificationHub(name, 2, 16, options);
  const { sourceId } = hub.registerSource();
  return { send: () => hub.notifySource(sourceId), close: () => hub.close() };
}

export function receiver(name, options) {
  const hub = new notify.NotificationHub(name, 2, 16, options);
  return { receive: (wait) => hub.ready(wait).then(() => hub.drain(() => {})), close: () => hub.close() };
}

export const other = (name, options) => new notify.NotificationHub(name, 3, 16, options);
export const huge = (name, options) => new notify.NotificationHub(name, 2, 65536, options);
