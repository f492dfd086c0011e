import { expect, test } from "bun:test";
import { c } from "../../src/core/index.ts";
import { f64, list, photon, rings } from "../../src/index.ts";
import { Body } from "../../src/photon/layout.ts";
import { Checked, checked, numberOf } from "../photon/adapter.ts";
import { atEachStep } from "../support/each-step.ts";
import { sandbox, scaled, throwsCode } from "../support/sandbox.ts";
import { drained, range, regionOf } from "./support.ts";

const box = sandbox();
const open = (capacity = 4, type = f64) => box.own(new rings.SpmsRing("x", type, capacity, { dir: box.dir }));
const gauges = ({ empty, atCapacity, available }) => [empty, atCapacity, available];

test("tokens read on their own, from the oldest item, and count what they lose", () => {
  const ring = open();
  const [slow, quick] = [ring.subscribe(), ring.subscribe()];
  expect(gauges(ring)).toEqual([true, false, 0]);
  expect(ring.readNext(slow)).toBeUndefined();
  for (const n of range(0, 10)) {
    ring.publish(n);
    expect(ring.readNext(quick)).toBe(n);
    expect(gauges(ring)).toEqual([false, n >= 3, Math.min(n + 1, 4)]);
  }
  const fresh = ring.subscribe();
  for (const token of [slow, fresh]) expect(drained(() => ring.readNext(token))).toEqual([6, 7, 8, 9]);
  expect([slow, quick, fresh]).toEqual([6, 0, 0].map((lost) => ({ position: 10, lost })));
  expect(list("x", { dir: box.dir })).toMatchObject([
    { kind: "spms", published: 10, participants: [{ role: "publisher" }] },
  ]);
});

test("a token is plain data that works in another process", async () => {
  const ring = open();
  const token = ring.subscribe();
  for (const n of range(0, 3)) ring.publish(n);
  ring.readNext(token);
  const read = ({ shmbus, args }) => [new shmbus.rings.SpmsRing("x", shmbus.f64, 4).readNext(args), args.position];
  expect(await box.run(read, token)).toEqual([1, 2]);
});

test.each([1000, Number.MAX_SAFE_INTEGER])("a token from beyond the head (%d) reads the oldest item", (position) => {
  const ring = open();
  for (const n of range(0, 6)) ring.publish(n);
  const token = { position, lost: 0 };
  expect(ring.readNext(token)).toBe(2);
  expect(token).toEqual({ position: 3, lost: 0 });
});

test("the first publish makes the writer, and a successor continues", () => {
  const [first, second] = [open(), open()];
  const token = second.subscribe();
  first.publish(0);
  throwsCode(() => second.publish(9), "IN_USE", /SPMS ring "x".*same process/);
  first.close();
  second.publish(1);
  expect(drained(() => second.readNext(token))).toEqual([0, 1]);
});

test("bad input is refused, and nothing is lost", () => {
  const ring = open();
  ring.publish(1);
  for (const token of [undefined, null, 0, {}, { position: -1, lost: 0 }, { position: 0.5, lost: 0 }]) {
    throwsCode(() => ring.readNext(token), "INVALID_ARGUMENT", /the token/);
  }
  throwsCode(() => ring.publish("2"), "INVALID_ARGUMENT", /SPMS ring "x"/);
  for (const capacity of [0, 1, 2.5, null]) throwsCode(() => open(capacity), "INVALID_ARGUMENT", /capacity/);
  throwsCode(() => new rings.SpmsRing("x", f64), "INVALID_ARGUMENT", /capacity/);
  throwsCode(() => open(8), "CONFIG_MISMATCH", /capacity 4, not 8/);
  throwsCode(() => open(4, Checked), "TYPE_MISMATCH");
  throwsCode(() => photon.channel("x", f64, { dir: box.dir }), "TYPE_MISMATCH");
  const token = ring.subscribe();
  expect(drained(() => ring.readNext(token))).toEqual([1]);
  ring.close();
  for (const use of [() => ring.readNext(token), () => ring.subscribe(), () => ring.empty]) throwsCode(use, "CLOSED");
});

test.each([2 ** 31, 2 ** 32])("positions pass %d", (edge) => {
  const ring = open(5);
  c.store64(regionOf(box, "spms").body + Body.head, edge - 3);
  const token = { position: edge - 3, lost: 0 };
  for (const n of range(0, 7)) ring.publish(n);
  expect(drained(() => ring.readNext(token))).toEqual(range(2, 7));
  expect(token).toEqual({ position: edge + 4, lost: 2 });
});

test("a reader under a flood gets whole items, and counts each one that it misses", async () => {
  const ring = open(8, Checked);
  const total = scaled(300_000, 20_000_000);
  const flood = async ({ shmbus, load, args, say }) => {
    const { Checked, checked } = await load("test/photon/adapter.ts");
    const ring = new shmbus.rings.SpmsRing("x", Checked, 8);
    say();
    for (let n = 0; n < args.total; n++) ring.publish(checked(n));
  };
  const token = ring.subscribe();
  const writer = box.spawn(flood, { total });
  await writer.next();
  let received = 0;
  for (const deadline = performance.now() + 50_000; token.position < total && performance.now() < deadline; ) {
    const value = ring.readNext(token);
    if (value !== undefined && numberOf(value) !== token.lost + received++) throw new Error(`${value.n} is misplaced`);
  }
  expect(received + token.lost).toBe(total);
});

test.each(["SIGKILL", "SIGSTOP"])("%s at each step of a publish tears nothing", (signal) => {
  const victim = async ({ shmbus, load, args, trap }) => {
    const { Checked, checked } = await load("test/photon/adapter.ts");
    const ring = new shmbus.rings.SpmsRing("x", Checked, 2);
    for (const n of [0, 1]) ring.publish(checked(n));
    trap(args.step, args.signal);
    ring.publish(checked(2));
    return trap(0);
  };
  return atEachStep(box, signal, victim, async ({ start }) => {
    const ring = open(2, Checked);
    const token = ring.subscribe();
    const child = await start();
    const read = () => drained(() => ring.readNext(token)).map(numberOf);
    const seen = read();
    if (signal === "SIGSTOP" && child.trapped) {
      child.resume();
      await child.done();
      seen.push(...read());
    }
    ring.publish(checked(token.position));
    seen.push(...read());
    expect(seen).toEqual(range(token.lost, token.position));
    expect(seen.length).toBeGreaterThanOrEqual(2);
  });
});

test("a publish from a getter of the value being published is refused, and tears nothing", () => {
  const ring = box.own(new rings.SpmsRing("x", Checked, 4, { dir: box.dir }));
  const nesting = {
    ...checked(1),
    get inverse() {
      throwsCode(() => ring.publish(checked(9)), "IN_USE");
      return -1;
    },
  };
  ring.publish(nesting);
  throwsCode(() => ring.publish({}), "INVALID_ARGUMENT");
  ring.publish(checked(2));
  const token = ring.subscribe();
  expect(drained(() => ring.readNext(token)).map(numberOf)).toEqual([1, 2]);
});
