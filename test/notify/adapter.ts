// Notify for the shared suites.
import { notify } from "../../src/index.ts";

export function sender(name, options) {
  const handle = new notify.Notify(name, options);
  return { send: () => handle.notifyOne(), close: () => handle.close() };
}

export function receiver(name, options) {
  const handle = new notify.Notify(name, options);
  return { receive: async (wait) => handle.notified().wait(wait), close: () => handle.close() };
}

export const other = (name, options) => new notify.Notify(name, { ...options, maxWaiters: 3 });
export const huge = (name, options) => new notify.Notify(name, { ...options, maxHandles: 4096 });
