import { describe, expect, test } from "bun:test";
import { rmSync } from "node:fs";
import { photon, select, selectSync, tism, u32 } from "../../src/index.ts";
import { rejectsCode, sandbox, scaled, throwsCode, until } from "../support/sandbox.ts";
import { linuxTest } from "../support/system.ts";
import { isReadable } from "../support/usage.ts";
import { nativeOwner } from "./support.ts";
import { cellsOf, Pair, pair } from "./values.ts";

const box = sandbox();
const { create, open, openRaw } = cellsOf(box);
const asleep = { strategy: "sleep", timeoutMs: 15_000 };

describe("waiting", () => {
  test("waitAndOpen waits for the owner", async () => {
    const opening = tism.waitAndOpen("x", Pair, { dir: box.dir });
    create(3);
    expect(box.own(await opening).read()).toEqual(pair(3));
  });

  test("a timed-out or aborted wait, ready and select consume nothing", async () => {
    const [owner, reader] = [create(1), open()];
    const quiet = box.own(photon.channel("quiet", u32, { dir: box.dir })).subscribe();
    reader.read();
    await rejectsCode(reader.changed({ timeoutMs: 1 }), "TIMEOUT", /"x".*a change/);
    throwsCode(() => reader.changedSync({ timeoutMs: 1 }), "TIMEOUT");
    const controller = new AbortController();
    const aborted = reader.changed({ signal: controller.signal }).catch((reason) => reason);
    controller.abort("enough");
    const waits = Promise.all([reader.ready(asleep), select([quiet, reader], asleep)]);
    owner.write(pair(2));
    expect(await aborted).toBe("enough");
    expect((await waits)[1]).toBe(reader);
    expect(selectSync([quiet, reader])).toBe(reader);
    expect(reader.readChange()).toEqual(pair(2));
  });

  test("a loop skips to the newest value, outlasts its owner, and ends with its handle", async () => {
    let owner = create(1);
    const reader = open();
    const seen = [];
    const steps = [
      () => [2, 3].map((n) => owner.write(pair(n))),
      () => {
        owner.close();
        owner = create(4);
      },
      () => reader.close(),
    ];
    for await (const { a } of reader) setImmediate(steps[seen.push(a) - 1]);
    expect(seen).toEqual([1, 3, 4]);
  });

  test.each(["changed", "changedSync"])("no wake-up of %s is lost, with the checks off", async (method) => {
    const play = async ({ shmbus: { tism, u32 }, args: { side, rounds, method }, noChecks }) => {
      noChecks();
      const mine = tism.create(`side-${side}`, u32, 0);
      const theirs = await tism.waitAndOpen(`side-${1 - side}`, u32);
      for (let n = 1, got = 0; n <= rounds; n++) {
        if (side === 0) mine.write(n);
        while (got < n) got = await theirs[method]({ strategy: "sleep" });
        for (const end = performance.now() + Math.random() * 0.03; performance.now() < end; );
        if (side === 1) mine.write(n);
      }
      return theirs.totalWrites;
    };
    const rounds = scaled(300, 50_000);
    const totals = await Promise.all([0, 1].map((side) => box.run(play, { side, rounds, method })));
    expect(totals).toEqual([rounds + 1, rounds + 1]);
  });

  linuxTest("hasChanged allocates nothing and makes no system call between checks", async () => {
    create();
    const watch = async ({ shmbus: { tism }, noChecks, trap }) => {
      noChecks();
      const reader = tism.open("x");
      reader.read();
      const spin = (count) => {
        for (let i = 0; i < count; i++) if (reader.hasChanged()) throw new Error("nothing was written");
      };
      spin(100_000);
      // Every look at a file or its locks is a step of the test build, as is the one load that a call needs.
      trap(0, "SIGKILL", { reads: true });
      spin(1000);
      const steps = trap(0);
      Bun.gc(true);
      const before = require("bun:jsc").heapStats().objectCount;
      spin(20_000);
      return { steps, objects: require("bun:jsc").heapStats().objectCount - before };
    };
    const { steps, objects } = await box.run(watch, {}, { steps: true });
    expect(steps).toBe(1000);
    expect(objects).toBeLessThan(2000);
  });
});

describe("a restarted owner", () => {
  test("of the same type continues the count, and wakes a pending wait", async () => {
    const [owner, reader] = [create(1), open()];
    reader.read();
    const changed = reader.changed(asleep);
    owner.close();
    create(2);
    expect([await changed, reader.totalWrites, reader.ownerAlive]).toEqual([pair(2), 2, true]);
  });

  test("of another type starts despite readers; a raw one follows, and a typed one says why it cannot", async () => {
    const [owner, typed, raw] = [create(1), open(), openRaw()];
    typed.read();
    raw.read();
    const waits = [rejectsCode(typed.changed(asleep), "TYPE_MISMATCH"), raw.changed(asleep)];
    owner.close();
    const other = box.own(tism.create("x", u32, 7, { dir: box.dir }));
    expect((await Promise.all(waits))[1]).toEqual(u32.encode(7));
    expect([raw.dataSize, raw.storedType.id, raw.totalWrites]).toEqual([4, u32.id, 1]);
    throwsCode(() => typed.read(), "TYPE_MISMATCH");
    const next = raw.changed(asleep);
    other.write(8);
    expect(await next).toEqual(u32.encode(8));
    other.close();
    create(3);
    expect(typed.readChange()).toEqual(pair(3));
  });

  test("is followed after its file was deleted, by a reader that never yields", () => {
    const [owner, reader] = [create(1), open()];
    reader.read();
    rmSync(`${box.dir}/x`);
    throwsCode(() => reader.changedSync({ timeoutMs: 15_000 }), "REMOVED");
    owner.close();
    create(2);
    expect(reader.changedSync({ timeoutMs: 15_000 })).toEqual(pair(2));
  });
});

describe("fd", () => {
  /** A foreign poll loop, which never lets the event loop run. */
  function pollChange(reader, fd) {
    for (const end = performance.now() + 15_000; performance.now() < end && isReadable(fd, 15_000); ) {
      const value = reader.readChange();
      if (value === undefined) continue;
      expect(reader.readChange()).toBeUndefined();
      return value;
    }
    throw new Error("the descriptor told of no change");
  }

  test("is readable from a write until the reader has drained", async () => {
    const [owner, reader] = [create(1), open()];
    const fd = reader.fd();
    for (let n = 1; n < 4; n++) {
      expect(isReadable(fd)).toBe(true);
      expect([reader.readChange(), reader.readChange()]).toEqual([pair(n), undefined]);
      await until(() => reader.readChange() === undefined && !isReadable(fd, 5));
      owner.write(pair(n + 1));
    }
  });

  linuxTest("stays the same through owners of every kind", async () => {
    const [first, reader] = [create(1), openRaw()];
    const fd = reader.fd();
    const next = () => new Float64Array(pollChange(reader, fd).buffer)[0];
    expect(next()).toBe(1);
    first.close();
    const second = create(2);
    expect(next()).toBe(2);
    second.close();
    const native = await nativeOwner(box, 24, 3);
    expect(next()).toBe(3);
    native.tell("write 4");
    expect(next()).toBe(4);
    await native.next();
    await native.ask("close");
    const third = create(5);
    expect(next()).toBe(5);
    third.write(pair(6));
    expect([isReadable(fd), next(), reader.fd()]).toEqual([true, 6, fd]);
    third.close();
    box.own(tism.create("x", u32, 0, { dir: box.dir }));
    expect(pollChange(reader, fd)).toEqual(u32.encode(0));
  });
});
