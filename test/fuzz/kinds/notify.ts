import { notify } from "../../../src/index.ts";
import { closing, kept, NAME, times, waitable } from "./common.ts";

const ref = { sequence: 0, sourceId: 0, eventType: 0, rowCount: 0, timestamp: 0, batchOffset: 0 };
const queue = { getters: ["length", "isEmpty", "capacity"], ...waitable, ...closing };

export function notifyKind(random) {
  const options = { maxWaiters: random.pick([3, 8, 40]), maxHandles: 3 };
  const api = {
    start: { create: (_, user) => user.root("notify", new notify.Notify(NAME, { ...kept(user), ...options })) },
    notify: {
      notifyOne: (handle) => handle.notifyOne(),
      notifyLast: (handle) => handle.notifyLast(),
      notifyWaiters: (handle) => handle.notifyWaiters(),
      notified: (handle, user) => user.keep("notified", handle.notified()).enable(),
      waitLater: (handle, user) => user.leave((wait) => handle.notified().wait(wait)),
      ...closing,
    },
    notified: {
      enable: (notified) => notified.enable(),
      wait: (notified, user) => notified.wait(user.briefly),
      waitSync: (notified, user) => notified.waitSync(user.briefly),
      ...closing,
    },
  };
  const script = "start.create notify.notified notify.waitLater start.create notify.notified notify.notifyOne";
  return { api, script };
}

export function notificationRingKind() {
  const api = {
    start: { create: (_, user) => user.root("ring", new notify.NotificationRing(NAME, 4, kept(user))) },
    ring: {
      push: (ring) => times(3, () => ring.push(ref)),
      pop: (ring) => ring.pop(),
      drainInto: (ring, user) => ring.drainInto(user.handler),
      ...queue,
    },
  };
  return { api, script: "start.create ring.push ring.pop" };
}

export function hubKind() {
  const options = { maxPublishers: 3 };
  const api = {
    start: {
      create: (_, user) => user.root("hub", new notify.NotificationHub(NAME, 4, 4, { ...kept(user), ...options })),
    },
    hub: {
      registerSource: (hub, user) => user.keep("slot", hub.registerSource()),
      slot: (hub, user) => user.keep("slot", hub.slot(user.random.below(5))),
      notifySource: (hub) => times(3, (_, source) => hub.notifySource(source)),
      drain: (hub, user) => hub.drain(user.handler),
      ...queue,
    },
    slot: {
      getters: ["currentSequence", "sourceId", "isActive"],
      notify: (slot) => slot.notify(),
      deactivate: (slot) => slot.deactivate(),
      reactivate: (slot) => slot.reactivate(),
    },
  };
  return {
    api,
    script: "start.create hub.registerSource hub.registerSource hub.notifySource hub.drain hub.notifySource",
  };
}
