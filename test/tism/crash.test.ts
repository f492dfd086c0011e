import { describe, expect, test } from "bun:test";
import { clean, tism, u32 } from "../../src/index.ts";
import { atEachStep } from "../support/each-step.ts";
import { sandbox, throwsCode, until } from "../support/sandbox.ts";
import { linuxTest } from "../support/system.ts";
import { nativeReader } from "./support.ts";
import { cellsOf, pair } from "./values.ts";

const box = sandbox();
const { create, open } = cellsOf(box);

/** Leaves the cell with a reader and no owner. */
function abandoned() {
  const [owner, reader] = [create(1), open()];
  return { reader, leave: () => owner.close() };
}

function expectNothingLeft(...handles) {
  for (const handle of handles) handle.close();
  expect(box.files()).toEqual([]);
}

const holdGuard = async ({ shmbus: { tism }, load, args, say, hearSync }) => {
  const { Pair, pair } = await load("test/tism/values.ts");
  const guard = args.writes ? tism.create("x", Pair, pair(1)).writeLock() : tism.open("x", Pair).readLock();
  if (args.writes) guard.value.a = 2;
  say();
  hearSync();
  return guard.value;
};

test("a writer killed inside writeLock leaves the last whole value, and a successor takes over", async () => {
  const child = box.spawn(holdGuard, { writes: true });
  await child.next();
  const reader = open();
  expect([reader.read(), reader.ownerAlive]).toEqual([pair(1), true]);
  throwsCode(create, "IN_USE", new RegExp(`process ${child.pid}`));
  await child.kill();
  const late = open();
  expect([reader.read(), late.read(), reader.ownerAlive]).toEqual([pair(1), pair(1), false]);
  const successor = create(3);
  expect([reader.readChange(), reader.totalWrites, reader.ownerAlive]).toEqual([pair(3), 2, true]);
  expectNothingLeft(successor, reader, late);
});

test("clean removes the cell of a killed owner", async () => {
  const child = box.spawn(holdGuard, { writes: true });
  await child.next();
  expect(clean({ dir: box.dir })).toEqual([]);
  await child.kill();
  expect([clean({ dir: box.dir }), box.files()]).toEqual([["x"], []]);
});

test("readers killed or stopped with a guard hold up nobody, not even an owner of another type", async () => {
  const [owner, reader] = [create(1), open()];
  const [killed, stopped] = [box.spawn(holdGuard), box.spawn(holdGuard)];
  await Promise.all([killed.next(), stopped.next()]);
  await Promise.all([killed.kill(), stopped.stop()]);
  for (let n = 2; n <= 1000; n++) owner.write(pair(n));
  expect(reader.read()).toEqual(pair(1000));
  owner.close();
  box.own(tism.create("x", u32, 0, { dir: box.dir }));
  stopped.resume();
  stopped.tell();
  expect(await stopped.next()).toEqual(pair(1));
});

describe("at each step of a write", () => {
  const victim = async ({ shmbus: { tism }, load, args, trap }) => {
    const { Pair, pair } = await load("test/tism/values.ts");
    const owner = tism.create("x", Pair, pair(2));
    trap(args.step, args.signal);
    owner.write(pair(3));
    return trap(0);
  };

  linuxTest("a kill leaves everybody a whole value, and the native lock is opened again", () =>
    atEachStep(box, "SIGKILL", victim, async ({ start }) => {
      const { reader, leave } = abandoned();
      const peer = await nativeReader(box);
      leave();
      await start();
      const value = reader.read();
      expect([pair(2), pair(3)]).toContainEqual(value);
      expect(reader.totalWrites).toBe(value.a);
      // It may have to sleep on the dead owner's lock until this process's reader repairs that.
      expect(await peer.ask("read")).toMatchObject({ whole: true });
      expect(reader.ownerAlive).toBe(false);
      expect(await peer.ask("read")).toMatchObject({ whole: true, value: value.a, writes: value.a });
      const successor = create(9);
      expect(await peer.ask("read")).toMatchObject({ whole: true, value: 9, writes: value.a + 1, closed: false });
      expectNothingLeft(successor, reader);
    }),
  );

  test("a stop delays no reader, and the owner keeps its place", () =>
    atEachStep(box, "SIGSTOP", victim, async ({ start }) => {
      const { reader, leave } = abandoned();
      leave();
      const child = await start();
      expect([pair(2), pair(3)]).toContainEqual(reader.tryRead());
      if (child.trapped) {
        expect(reader.ownerAlive).toBe(true);
        child.resume();
        await child.done();
      }
      expect(reader.read()).toEqual(pair(3));
      expectNothingLeft(reader);
    }));
});

test("a reader stopped in the middle of its copy gets a whole value after the writer has lapped it", () => {
  const victim = async ({ shmbus: { tism }, load, args, trap, say, noChecks }) => {
    noChecks();
    const reader = tism.open("x", (await load("test/tism/values.ts")).Pair);
    reader.read();
    trap(args.step, args.signal);
    const value = reader.tryRead();
    say(trap(0));
    return value;
  };
  return atEachStep(box, "SIGSTOP", victim, async ({ start, step }) => {
    const owner = create(1);
    const child = await start();
    if (step === 0) return;
    for (let n = 2; n <= 200; n++) owner.write(pair(n));
    child.resume();
    await child.next();
    expect(await child.next()).toEqual(pair(200));
  });
});

const dieInMirror = async ({ shmbus: { tism }, load, trap }) => {
  const { Pair, pair } = await load("test/tism/values.ts");
  const owner = tism.create("x", Pair, pair(2), { persist: true });
  trap(0);
  owner.write(pair(3));
  // The last step unlocks, and the one before it is the middle of the copy.
  trap(trap(0) - 1);
  owner.write(pair(4));
};
const repair = async ({ shmbus: { tism }, args, trap }) => {
  trap(args.step, args.signal);
  tism.open("x");
  return trap(0);
};

linuxTest("a repair that is killed at any step is finished by the next owner", async () => {
  await atEachStep(box, "SIGKILL", repair, async ({ start }) => {
    expect(await box.spawn(dieInMirror, {}, { steps: true }).exited).toBe("SIGKILL");
    const content = await Bun.file(`${box.dir}/x`).arrayBuffer();
    expect([...new Float64Array(content, 104, 2)]).toEqual([4, 3]);
    const peer = await nativeReader(box);
    peer.tell("read");
    await start();
    const successor = create(5, { persist: true });
    expect(await peer.next()).toMatchObject({ whole: true });
    await until(() => !successor.nativeBehind);
    expect(await (await nativeReader(box)).ask("read")).toMatchObject({ whole: true, value: 5 });
  });
});

linuxTest("a repair that is stopped at any step delays no reader, and lets native ones in afterwards", () =>
  atEachStep(box, "SIGSTOP", repair, async ({ start }) => {
    const [owner, reader] = [create(1, { persist: true }), open()];
    owner.close();
    expect(await box.spawn(dieInMirror, {}, { steps: true }).exited).toBe("SIGKILL");
    const child = await start();
    expect(reader.tryRead()).toEqual(pair(4));
    await child.runOn();
    expect(await (await nativeReader(box)).ask("read")).toMatchObject({ whole: true, value: 4 });
  }),
);
