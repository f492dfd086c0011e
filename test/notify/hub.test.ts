import { expect, test } from "bun:test";
import { notify } from "../../src/index.ts";
import { geometryOf } from "../../src/photon/layout.ts";
import { atEachStep } from "../support/each-step.ts";
import { sandbox, scaled, throwsCode } from "../support/sandbox.ts";
import { setWord } from "./words.ts";

const box = sandbox();
const open = (sources = 2, capacity = 4, options = {}) =>
  box.own(new notify.NotificationHub("x", sources, capacity, { dir: box.dir, ...options }));

function drained(hub) {
  const found = [];
  hub.drain((notification) => found.push(notification));
  return found;
}

test("a notification carries its source's next sequence and its details", () => {
  const [hub, other] = [open(), open()];
  const [first, second] = [hub.registerSource(), other.registerSource()];
  expect([first.sourceId, second.sourceId, first.currentSequence, first.notify()]).toEqual([0, 1, 0, 1]);
  const details = { eventType: 2, rowCount: 3, timestamp: 1.7e12, batchOffset: 2 ** 40 };
  expect([other.notifySource(0, details), other.notifySource(1)]).toEqual([true, true]);
  expect(drained(hub)).toEqual([
    { sequence: 2, sourceId: 0, ...details },
    { sequence: 1, sourceId: 1, eventType: 0, rowCount: 0, timestamp: 0, batchOffset: 0 },
  ]);
  expect(other.slot(0).currentSequence).toBe(2);
  throwsCode(() => drained(other), "IN_USE");
});

test("an unknown or inactive source, or a full ring, gives false", () => {
  const hub = open(2, 2);
  const slot = hub.registerSource();
  expect([hub.slot(1), hub.slot(99), hub.notifySource(1), hub.notifySource(99)]).toEqual([
    undefined,
    undefined,
    false,
    false,
  ]);
  slot.deactivate();
  expect([slot.isActive, hub.notifySource(0), slot.currentSequence]).toEqual([false, false, 0]);
  slot.reactivate();
  expect([slot.isActive, ...[1, 2, 3].map(() => hub.notifySource(0))]).toEqual([true, true, true, false]);
  expect(drained(hub).map(({ sequence }) => sequence)).toEqual([1, 2]);
  hub.notifySource(0);
  expect(drained(hub).map(({ sequence }) => sequence)).toEqual([4]);
});

test("bad input is refused, and costs no sequence", () => {
  for (const sources of [0, 1.5, 4097]) throwsCode(() => open(sources), "INVALID_ARGUMENT", /maxSources/);
  throwsCode(() => open(2, -1), "INVALID_ARGUMENT", /ringCapacity/);
  const hub = open(1, 4, { maxPublishers: 1 });
  throwsCode(() => open(3), "CONFIG_MISMATCH", /maxSources 1, not 3/);
  const slot = hub.registerSource();
  throwsCode(() => hub.registerSource(), "LIMIT", /all 1 source.*maxSources/);
  for (const id of [-1, 0.5, "0", 0n, undefined])
    throwsCode(() => hub.notifySource(id), "INVALID_ARGUMENT", /source id/);
  for (const details of [{ rowCount: -1 }, { rows: 1 }, { timestamp: 1n }, null]) {
    throwsCode(() => hub.notifySource(0, details), "INVALID_ARGUMENT");
  }
  hub.notifySource(0);
  throwsCode(() => open(1).notifySource(0), "LIMIT", /maxPublishers/);
  expect(slot.currentSequence).toBe(1);
  hub.close();
  for (const use of [() => slot.notify(), () => slot.isActive, () => hub.slot(0), () => hub.registerSource()]) {
    throwsCode(use, "CLOSED");
  }
});

test.each([2 ** 31, 2 ** 32])("a slot's sequence is the u64 at the start of its line, and passes %p", (edge) => {
  const hub = open();
  const slot = hub.registerSource();
  const shape = { capacity: 4, multiProducer: true, maxPublishers: 16, maxSubscribers: 1 };
  setWord(box.dir, geometryOf(shape, 40).bodyBytes, edge - 1);
  expect(slot.notify()).toBe(edge);
  hub.notifySource(0);
  expect(drained(hub)[0].sequence).toBe(edge + 1);
});

test("a killed source goes inactive, and its id is given out again with its sequence", async () => {
  const hub = open(1);
  const register = async ({ shmbus, dir, say, idle }) => {
    say(new shmbus.notify.NotificationHub("x", 1, 4, { dir }).registerSource().notify());
    await idle();
  };
  const rounds = scaled(3, 20);
  for (let round = 1; round <= rounds; round++) {
    const child = box.spawn(register);
    expect([await child.next(), hub.slot(0).isActive]).toEqual([round, true]);
    await child.kill();
  }
  expect([hub.notifySource(0), hub.slot(0).isActive]).toEqual([false, false]);
  expect(hub.registerSource()).toMatchObject({ sourceId: 0, isActive: true, currentSequence: rounds });
});

test("sources in four processes all arrive, each in order", async () => {
  const count = scaled(3000, 300_000);
  const hub = open(4, 64);
  const produce = ({ shmbus, dir, args, say, hearSync }) => {
    const hub = new shmbus.notify.NotificationHub("x", 4, 64, { dir });
    const { sourceId } = hub.registerSource();
    say();
    hearSync();
    for (let n = 1; n <= args.count; n++) {
      while (!hub.notifySource(sourceId, { rowCount: n, timestamp: -n })) Bun.sleepSync(0.05);
    }
  };
  const producers = [0, 1, 2, 3].map(() => box.spawn(produce, { count }));
  for (const producer of producers) await producer.next();
  for (const producer of producers) producer.tell();
  const counts = [0, 0, 0, 0];
  for (let received = 0; received < 4 * count; ) {
    await hub.ready({ timeoutMs: 15_000 });
    received += hub.drain(({ sourceId, rowCount, timestamp }) => {
      if (rowCount === counts[sourceId] + 1 && timestamp === -rowCount) counts[sourceId]++;
    });
  }
  expect(counts).toEqual([count, count, count, count]);
});

test.each(["SIGKILL", "SIGSTOP"])("%s at each step of registering and notifying holds no other source up", (signal) => {
  const victim = ({ shmbus, dir, args, trap }) => {
    const hub = new shmbus.notify.NotificationHub("x", 2, 4, { dir });
    trap(args.step, args.signal);
    hub.notifySource(hub.registerSource().sourceId, { rowCount: 5, timestamp: -5 });
    return trap(0);
  };
  return atEachStep(box, signal, victim, async ({ start }) => {
    const hub = open();
    hub.registerSource();
    const child = await start();
    const found = [];
    for (let n = 1; n <= 9; n++) {
      expect(hub.notifySource(0)).toBe(true);
      found.push(...drained(hub));
    }
    if (child.trapped && signal === "SIGSTOP") {
      child.resume();
      await child.done();
    }
    const theirs = [...found, ...drained(hub)].filter(({ sourceId }) => sourceId === 1);
    expect(found.filter(({ sourceId }) => sourceId === 0)).toHaveLength(9);
    if (signal === "SIGSTOP" || theirs.length > 0) expect(theirs).toMatchObject([{ rowCount: 5, timestamp: -5 }]);
    expect(hub.registerSource().sourceId).toBe(1);
  });
});
