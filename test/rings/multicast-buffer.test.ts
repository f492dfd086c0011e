import { expect, test } from "bun:test";
import { c } from "../../src/core/index.ts";
import { f64, list, rings } from "../../src/index.ts";
import { Body } from "../../src/photon/layout.ts";
import { positionWord } from "../../src/rings/layout.ts";
import { Checked, checked, numberOf } from "../photon/adapter.ts";
import { atEachStep } from "../support/each-step.ts";
import { sandbox, scaled, throwsCode, until } from "../support/sandbox.ts";
import { drained, range, regionOf } from "./support.ts";

const box = sandbox();
const open = (capacity = 3, consumers = 2, type = f64, options = {}) =>
  box.own(new rings.MulticastBuffer("x", type, capacity, consumers, { dir: box.dir, ...options }));

test("each consumer gets every value, even one that starts late, and the slowest makes it full", () => {
  const buffer = open();
  expect(buffer).toMatchObject({ capacity: 3, consumerCount: 2, writePosition: 0 });
  expect(range(0, 4).map((n) => buffer.tryPublish(n))).toEqual([true, true, true, false]);
  expect(drained(() => buffer.consume(0))).toEqual([0, 1, 2]);
  throwsCode(() => buffer.publish(3), "FULL", /consumer 1 has 3 values unread/);
  const late = open();
  expect(late.consume(1)).toBe(0);
  buffer.publish(3);
  expect([late.writePosition, late.readPosition(0), buffer.readPosition(1)]).toEqual([4, 3, 1]);
  expect(list("x", { dir: box.dir })[0]).toMatchObject({
    kind: "multicast",
    published: 4,
    details: { capacity: 3, consumerCount: 2, pending: 3 },
    participants: [
      { role: "publisher" },
      { tracked: "consumer 0", backlog: 1, holdingBack: false },
      { tracked: "consumer 1", backlog: 3, holdingBack: true },
    ],
  });
  expect(drained(() => late.consume(1))).toEqual([1, 2, 3]);
});

test("the writer's place and each consumer number have one holder, and pass on when it closes", () => {
  const [first, second] = [open(), open()];
  for (const n of [0, 1]) first.publish(n);
  expect(first.consume(1)).toBe(0);
  throwsCode(() => second.tryPublish(9), "IN_USE");
  throwsCode(() => second.consume(1), "IN_USE", /"consumer 1"/);
  first.close();
  second.publish(2);
  expect(drained(() => second.consume(1))).toEqual([1, 2]);
  expect(drained(() => second.consume(0))).toEqual([0, 1, 2]);
  second.close();
  expect(box.files()).toEqual([]);
});

test("a persistent buffer keeps its values and positions with no handle open", () => {
  const first = open(3, 2, f64, { persist: true });
  for (const n of [0, 1]) first.publish(n);
  first.consume(0);
  first.close();
  const second = open();
  expect([second.consume(0), second.consume(1)]).toEqual([1, 0]);
});

test("bad input is refused, and nothing is lost", () => {
  const buffer = open();
  buffer.publish(1);
  for (const consumer of [2, -1, 0.5, Number.NaN, "0", "length", undefined]) {
    throwsCode(() => buffer.consume(consumer), "INVALID_ARGUMENT", /consumer number must be an integer from 0 to 1/);
    throwsCode(() => buffer.readPosition(consumer), "INVALID_ARGUMENT");
  }
  throwsCode(() => buffer.publish({}), "INVALID_ARGUMENT", /multicast buffer "x"/);
  for (const count of [0, 1.5, 5000]) throwsCode(() => open(3, count), "INVALID_ARGUMENT", /consumerCount/);
  throwsCode(() => open(3, 4), "CONFIG_MISMATCH", /consumerCount 2, not 4/);
  expect(drained(() => buffer.consume(0))).toEqual([1]);
  buffer.close();
  for (const consumer of [0, 1]) throwsCode(() => buffer.consume(consumer), "CLOSED");
  throwsCode(() => buffer.writePosition, "CLOSED");
});

test.each([-1, 2 ** 40])("a damaged position (%d) is CORRUPT", (position) => {
  const buffer = open();
  c.store64(positionWord(regionOf(box, "multicast").body, 1), position);
  throwsCode(() => buffer.consume(1), "CORRUPT");
});

test.each([2 ** 31, 2 ** 32])("positions pass %d", (edge) => {
  const buffer = open(3, 1);
  const { body } = regionOf(box, "multicast");
  for (const word of [body + Body.head, positionWord(body, 0)]) c.store64(word, edge - 2);
  for (const lap of [0, 3]) {
    expect(range(lap, lap + 4).map((n) => buffer.tryPublish(n))).toEqual([true, true, true, false]);
    expect(drained(() => buffer.consume(0))).toEqual(range(lap, lap + 3));
  }
  expect([buffer.writePosition, buffer.readPosition(0)]).toEqual([edge + 4, edge + 4]);
});

test("consumers in a process and a Worker each get a whole stream", async () => {
  const total = scaled(30_000, 3_000_000);
  const consume = async ({ shmbus, load, args, dir }) => {
    const { Checked, numberOf } = await load("test/photon/adapter.ts");
    using buffer = new shmbus.rings.MulticastBuffer("x", Checked, 4096, 2, { dir });
    for (let n = 0; n < args.total; ) {
      const value = buffer.consume(args.consumer);
      if (value === undefined) await Bun.sleep(1);
      else if (numberOf(value) !== n++) return `${value.n} is misplaced`;
    }
    return "whole";
  };
  const buffer = open(4096, 2, Checked);
  const peers = [box.spawn(consume, { total, consumer: 0 }), box.worker(consume, { total, consumer: 1 })];
  let n = 0;
  await until(() => {
    while (n < total && buffer.tryPublish(checked(n))) n++;
    return n === total;
  });
  for (const peer of peers) expect(await peer.next()).toBe("whole");
});

test.each(["SIGKILL", "SIGSTOP"])("%s at each step of publishing and consuming loses nothing", (signal) => {
  const victim = async ({ shmbus, load, args, trap }) => {
    const { Checked, checked } = await load("test/photon/adapter.ts");
    using buffer = new shmbus.rings.MulticastBuffer("x", Checked, 3, 2);
    trap(args.step, args.signal);
    for (const n of [0, 1]) buffer.publish(checked(n));
    buffer.consume(0);
    buffer.close();
    return trap(0);
  };
  return atEachStep(box, signal, victim, async ({ start }) => {
    const buffer = open(3, 2, Checked);
    const child = await start();
    if (signal === "SIGSTOP" && child.trapped) {
      expect(buffer.readPosition(0)).toBeLessThanOrEqual(buffer.writePosition);
      child.resume();
      await child.done();
    }
    const consumed = buffer.readPosition(0);
    while (buffer.tryPublish(checked(buffer.writePosition)));
    expect(drained(() => buffer.consume(0)).map(numberOf)).toEqual(range(consumed, 3));
    expect(drained(() => buffer.consume(1)).map(numberOf)).toEqual(range(0, 3));
    buffer.close();
    expect(box.files()).toEqual([]);
  });
});
