import { expect, test } from "bun:test";
import { notify, select } from "../../src/index.ts";
import { Body } from "../../src/photon/layout.ts";
import { atEachStep } from "../support/each-step.ts";
import { sandbox, scaled, throwsCode } from "../support/sandbox.ts";
import { isReadable } from "../support/usage.ts";
import { numberOf, ref } from "./adapter-ring.ts";
import { setWord } from "./words.ts";

const box = sandbox();
const open = (capacity = 4, name = "x") => box.own(new notify.NotificationRing(name, capacity, { dir: box.dir }));

function drained(ring) {
  const numbers = [];
  expect(ring.drainInto((found) => numbers.push(numberOf(found)))).toBe(numbers.length);
  return numbers;
}

test("the capacity is rounded up to a power of two, at least 2", () => {
  expect([0, 1, 2, 3, 1000, 1024].map((asked) => open(asked, `x${asked}`).capacity)).toEqual([2, 2, 2, 4, 1024, 1024]);
  for (const asked of [-1, 1.5, "4", 2 ** 29, null]) throwsCode(() => open(asked), "INVALID_ARGUMENT", /capacity/);
  open(3);
  open(4);
  throwsCode(() => open(5), "CONFIG_MISMATCH", /capacity 4, not 8/);
});

test("everything is kept for the first reader, and for the next while there is none", () => {
  const writer = open();
  expect([1, 2, 3, 4, 5].map((n) => writer.push(ref(n)))).toEqual([true, true, true, true, false]);
  const first = open();
  expect([first.length, first.isEmpty, numberOf(first.pop())]).toEqual([4, false, 1]);
  first.close();
  expect([5, 6].map((n) => writer.push(ref(n)))).toEqual([true, false]);
  const second = open();
  expect(drained(second)).toEqual([2, 3, 4, 5]);
  expect([second.pop(), second.length, second.isEmpty]).toEqual([undefined, 0, true]);
});

test("a second writer or reader is IN_USE until the first closes", () => {
  const [first, second] = [open(), open()];
  first.push(ref(1));
  first.push(ref(2));
  first.pop();
  throwsCode(() => second.push(ref(9)), "IN_USE", /same process/);
  throwsCode(() => second.pop(), "IN_USE");
  first.close();
  second.push(ref(3));
  expect(drained(second)).toEqual([2, 3]);
  for (const use of [() => first.push(ref(4)), () => first.pop(), () => first.length, () => drained(first)]) {
    throwsCode(use, "CLOSED");
  }
});

test("a bad notification names its field and is not pushed; a handler's throw leaves the rest", () => {
  const ring = open();
  throwsCode(() => ring.push({ ...ref(1), rowCount: -1 }), "INVALID_ARGUMENT", /ring "x".*rowCount/);
  throwsCode(() => ring.push({ sequence: 1 }), "INVALID_ARGUMENT", /sourceId/);
  throwsCode(() => ring.push(undefined), "INVALID_ARGUMENT");
  for (const n of [1, 2, 3]) ring.push(ref(n));
  throwsCode(() => ring.drainInto(), "INVALID_ARGUMENT", /handler/);
  expect(() => ring.drainInto(() => JSON.parse("{"))).toThrow(SyntaxError);
  expect(ring.drainInto((found) => ring.push(found))).toBe(2);
  expect(drained(ring)).toEqual([2, 3]);
});

test("it can be selected, and its descriptor is readable until it is drained", async () => {
  const [ring, quiet] = [open(), open(4, "quiet")];
  const fd = ring.fd();
  expect(isReadable(fd)).toBe(false);
  const selected = select([quiet, ring], { strategy: "sleep" });
  open().push(ref(1));
  expect(await selected).toBe(ring);
  expect([isReadable(fd), drained(ring), isReadable(fd)]).toEqual([true, [1], false]);
});

test.each([2 ** 31, 2 ** 32])("positions pass %p", (edge) => {
  const ring = open();
  for (const word of [Body.head, Body.rows]) setWord(box.dir, word, edge - 2);
  expect([1, 2, 3, 4, 5].map((n) => ring.push(ref(n)))).toEqual([true, true, true, true, false]);
  expect(drained(ring)).toEqual([1, 2, 3, 4]);
});

test("a damaged head or position is CORRUPT", () => {
  const ring = open();
  setWord(box.dir, Body.rows, -5);
  throwsCode(() => ring.pop(), "CORRUPT");
  setWord(box.dir, Body.rows, 0);
  setWord(box.dir, Body.head, 3);
  throwsCode(() => drained(ring), "CORRUPT");
});

test("a stream from another process arrives whole, with no liveness checks", async () => {
  const count = scaled(20_000, 2_000_000);
  const ring = open(64);
  const read = async ({ shmbus, load, dir, args, noChecks }) => {
    noChecks();
    const { numberOf } = await load("test/notify/adapter-ring.ts");
    const ring = new shmbus.notify.NotificationRing("x", 64, { dir });
    let inOrder = 0;
    for (let received = 0; received < args.count; ) {
      await ring.ready({ strategy: "sleep" });
      received += ring.drainInto((found) => numberOf(found) === inOrder + 1 && inOrder++);
    }
    return inOrder;
  };
  const child = box.spawn(read, { count });
  for (let n = 1; n <= count; n++) while (!ring.push(ref(n))) await new Promise(setImmediate);
  expect(await child.next()).toBe(count);
});

test("after a kill at each step of pushing and popping, successors go on with no torn or repeated notification", () => {
  const victim = async ({ shmbus, load, dir, args, trap }) => {
    const { ref } = await load("test/notify/adapter-ring.ts");
    const ring = new shmbus.notify.NotificationRing("x", 4, { dir });
    trap(args.step, args.signal);
    ring.push(ref(3));
    ring.pop();
    return trap(0);
  };
  return atEachStep(box, "SIGKILL", victim, async ({ start }) => {
    const [ring, early] = [open(), open()];
    for (const n of [1, 2]) early.push(ref(n));
    early.close();
    await start();
    expect(ring.push(ref(4))).toBe(true);
    expect(["1,2,4", "1,2,3,4", "2,3,4"]).toContain(drained(ring).join());
  });
});

test("a writer that is stopped at each step of a push delays no reader, and tears nothing", () => {
  const victim = async ({ shmbus, load, dir, args, trap }) => {
    const { ref } = await load("test/notify/adapter-ring.ts");
    const ring = new shmbus.notify.NotificationRing("x", 4, { dir });
    ring.push(ref(1));
    trap(args.step, args.signal);
    ring.push(ref(2));
    return trap(0);
  };
  return atEachStep(box, "SIGSTOP", victim, async ({ start }) => {
    const ring = open();
    const child = await start();
    const seen = drained(ring);
    expect(seen[0]).toBe(1);
    await child.runOn();
    expect([...seen, ...drained(ring)]).toEqual([1, 2]);
  });
});
