// A notifyOne is neither lost nor doubled, whoever joins, cancels or dies meanwhile.
import { notify } from "../../../src/index.ts";
import type { Scenario, Stage } from "../../support/scheduler.ts";
import { check, checkWakeUps, orCode, SLEEP, valuesOf } from "./history.ts";

const MAX_WAITERS = 3;
const open = (stage: Stage) => stage.own(new notify.Notify(stage.name, { maxWaiters: MAX_WAITERS, maxHandles: 4 }));

function wait(stage: Stage, notified): void {
  if (orCode("TIMEOUT", () => notified.waitSync(SLEEP)) !== "TIMEOUT") stage.note("woken");
}

function queued(handle) {
  const notified = handle.notified();
  check(!notified.enable(), "a waiter was ready with no notification");
  return notified;
}

const calls = (method: string) => (stage) => {
  const handle = open(stage);
  return () => {
    stage.note("notifying");
    handle[method]();
    stage.note("notified");
  };
};

const waits = (stage) => {
  const notified = open(stage).notified();
  return () => wait(stage, notified);
};

/** Each call that finished has woken `each` waiters and left no permit, and every place is free again. */
const wakes = (each: number) => (stage) => {
  const handle = open(stage);
  return (outcome) => {
    const count = (what) => valuesOf(outcome.history, what).length;
    const woken = count("woken");
    check(woken >= each * count("notified"), `lost notification: ${woken} woken`);
    check(woken <= each * count("notifying"), `doubled notification: ${woken} woken`);
    checkWakeUps(outcome);
    for (let place = 0; place < MAX_WAITERS; place++) queued(handle);
  };
};

export const notifyScenarios: Record<string, Scenario> = {
  "notify/cancel-passes-on": {
    actors: [
      (stage) => {
        const notified = queued(open(stage));
        return () => notified.close();
      },
      waits,
      calls("notifyOne"),
    ],
    mortals: [0, 2],
    scene: wakes(1),
  },
  "notify/two-notifiers": {
    actors: [
      (stage) => {
        const handle = open(stage);
        const both = [queued(handle), queued(handle)];
        return () => {
          while (!(stage.isGone(1) && stage.isGone(2))) {
            for (const notified of both) notified.enable();
            stage.idle();
          }
          for (const notified of both) wait(stage, notified);
        };
      },
      calls("notifyOne"),
      calls("notifyLast"),
    ],
    mortals: [1, 2],
    scene: wakes(1),
  },
  "notify/all-waiters": { actors: [waits, waits, calls("notifyWaiters")], mortals: [2], scene: wakes(2) },
};
