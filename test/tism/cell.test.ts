import { describe, expect, test } from "bun:test";
import { closeSync, openSync, readFileSync, writeSync } from "node:fs";
import {
  array,
  blob,
  bool,
  clean,
  f32,
  f64,
  json,
  list,
  nowNs,
  remove,
  string,
  struct,
  tism,
  u8,
  u32,
} from "../../src/index.ts";
import { rejectsCode, sandbox, throwsCode } from "../support/sandbox.ts";
import { cellsOf, Pair, pair } from "./values.ts";

const box = sandbox();
const { create, open, openRaw } = cellsOf(box);
const both = (type, initial) => [
  box.own(tism.create("x", type, initial, { dir: box.dir })),
  box.own(tism.open("x", type, { dir: box.dir })),
];

describe("reading and writing", () => {
  test("the owner and its readers see the latest value, and creation is the first write", () => {
    const [owner, reader] = [create(1), open()];
    expect([owner.read(), reader.read(), reader.tryRead()]).toEqual([pair(1), pair(1), pair(1)]);
    for (let n = 2; n <= 200; n++) owner.write(pair(n));
    expect([owner.read(), reader.read()]).toEqual([pair(200), pair(200)]);
    expect([owner.totalWrites, reader.totalWrites, owner.dataSize, reader.dataSize]).toEqual([200, 200, 16, 16]);
  });

  test.each([
    ["u8", u8, 7, 0],
    ["bool", bool, true, false],
    ["an odd string", string(13), "thirteen char", ""],
    ["an odd blob", blob(3), Uint8Array.of(1, 2, 3), Uint8Array.of(0, 0, 9)],
    ["an array", array(u32, 3), [1, 2, 3], [4, 5, 6]],
  ])("%s is carried by every kind of read", async (_, type, first, second) => {
    const [owner, reader] = both(type, first);
    expect(reader.readChange()).toEqual(first);
    owner.write(second);
    expect(await reader.changed()).toEqual(second);
    using guard = owner.writeLock();
    guard.value = first;
    guard.unlock();
    expect(reader.changedSync()).toEqual(first);
  });

  test("readInto fills the start of a target at any alignment, and refuses a short one", () => {
    create(3);
    const reader = open();
    const room = new Uint8Array(20).fill(0xee);
    reader.readInto(room.subarray(1));
    expect([...room]).toEqual([0xee, ...Pair.encode(pair(3)), 0xee, 0xee, 0xee]);
    throwsCode(() => reader.readInto(new Uint8Array(15)), "INVALID_ARGUMENT", /"x".*at least 16 bytes, not one of 15/);
    for (const target of [1234, new Float64Array(16), undefined]) {
      throwsCode(() => reader.readInto(target), "INVALID_ARGUMENT");
    }
  });

  test("without a type a reader gets copies of the bytes, and the stored type decodes them", () => {
    const [owner, raw] = [create(5), openRaw()];
    const bytes = raw.read();
    owner.write(pair(6));
    expect(bytes).toEqual(Pair.encode(pair(5)));
    expect(raw.storedType.id).toBe(Pair.id);
    expect(raw.storedType.decode(raw.read())).toEqual(pair(6));
  });

  test("each reader tracks its own changes, and any read clears them", () => {
    const [owner, first, second] = [create(1), open(), open()];
    expect([first.readChange(), first.readChange(), first.hasChanged()]).toEqual([pair(1), undefined, false]);
    expect(second.hasChanged()).toBe(true);
    const reads = [() => first.read(), () => first.readInto(new Uint8Array(16)), () => first.readLock().unlock()];
    for (const read of reads) {
      owner.write(pair(1));
      expect(first.hasChanged()).toBe(true);
      read();
      expect(first.hasChanged()).toBe(false);
    }
  });

  test("lastRead names the write that was read, whatever came after it", () => {
    const [owner, reader] = [create(1), open()];
    expect(reader.lastRead).toBe(0);
    for (let n = 2; n < 9; n += 2) {
      owner.write(pair(n));
      reader.read();
      owner.write(pair(n + 1));
      expect([reader.lastRead, reader.totalWrites]).toEqual([n, n + 1]);
    }
  });

  test("staleness is the age of the value last read, not of the newest", async () => {
    const before = nowNs();
    const owner = create();
    const after = nowNs();
    const reader = open();
    expect(reader.stalenessNs()).toBeUndefined();
    reader.read();
    const rewritten = nowNs();
    owner.write(pair(2));
    const atLeast = Number(nowNs() - after);
    expect(reader.stalenessNs()).toBeWithin(atLeast, Number.POSITIVE_INFINITY);
    expect(reader.stalenessNs()).toBeLessThanOrEqual(Number(nowNs() - before));
    reader.read();
    expect(reader.stalenessNs()).toBeLessThanOrEqual(Number(nowNs() - rewritten));
  });

  test("a lazy owner makes nothing until a write succeeds", () => {
    const lazy = box.own(tism.createLazy("x", Pair, { dir: box.dir }));
    throwsCode(() => lazy.write({ a: 1 }), "INVALID_ARGUMENT");
    expect([lazy.owned, box.files()]).toEqual([undefined, []]);
    lazy.write(pair(1));
    lazy.write(pair(2));
    expect([lazy.owned.totalWrites, open().read()]).toEqual([2, pair(2)]);
    lazy.close();
    throwsCode(() => lazy.write(pair(3)), "CLOSED");
    throwsCode(() => tism.createLazy("y", json("y")), "INVALID_ARGUMENT", /fixed size/);
  });

  test("there can be more readers than list shows", () => {
    const owner = create();
    const readers = Array.from({ length: 70 }, open);
    owner.write(pair(2));
    expect(readers.map((reader) => reader.read().a)).toEqual(Array(70).fill(2));
  });
});

describe("guards", () => {
  const Pose = struct({ at: struct({ x: f64 }), joints: array(f32, 2), tag: blob(2) });
  const start = { at: { x: 1 }, joints: [2, 3], tag: Uint8Array.of(4, 5) };

  test("a write guard starts from the value, and shows whole at unlock as one write", () => {
    const [owner, reader] = both(Pose, start);
    {
      using guard = owner.writeLock();
      guard.value.at.x += 10;
      guard.value.joints[1] = 30;
      guard.value.tag[0] = 40;
      expect([reader.read(), owner.read(), reader.totalWrites]).toEqual([start, start, 1]);
    }
    expect(reader.read()).toEqual({ at: { x: 11 }, joints: [2, 30], tag: Uint8Array.of(40, 5) });
    expect(reader.totalWrites).toBe(2);
  });

  test("a read guard stays as it was while the writer goes round", () => {
    const [owner, reader] = [create(1), open()];
    using guard = reader.readLock();
    for (let n = 2; n < 300; n++) owner.write(pair(n));
    using later = reader.readLock();
    expect([{ ...guard.value }, guard.bytes, later.value.a]).toEqual([pair(1), Pair.encode(pair(1)), 299]);
    throwsCode(() => Object.assign(guard, { value: pair(0) }), "INVALID_ARGUMENT", /writeLock/);
  });

  test("after unlock a guard and its fields throw, and its bytes reach nobody", () => {
    const owner = create(1);
    for (const guard of [owner.readLock(), owner.writeLock()]) {
      const { value, bytes } = guard;
      guard.unlock();
      const uses = [() => guard.value, () => guard.bytes, () => guard.unlock(), () => value.a];
      uses.push(
        () => Object.assign(value, { a: 9 }),
        () => Object.assign(guard, { value: pair(9) }),
      );
      for (const use of uses) throwsCode(use, "RELEASED", /"x"/);
      guard[Symbol.dispose]();
      bytes.fill(0xff);
    }
    expect([owner.read(), owner.totalWrites]).toEqual([pair(1), 2]);
  });

  test("one write at a time; a cancelled, transferred or abandoned guard never shows", () => {
    const [owner, reader] = [create(1), open()];
    const cancelled = owner.writeLock();
    cancelled.value.a = 2;
    throwsCode(() => owner.write(pair(3)), "IN_USE", /guard/);
    throwsCode(() => owner.writeLock(), "IN_USE");
    cancelled.cancel();
    const transferred = owner.writeLock();
    transferred.bytes.buffer.transfer();
    throwsCode(() => transferred.unlock(), "RELEASED", /transferred/);
    const abandoned = owner.writeLock();
    abandoned.value.a = 4;
    owner.close();
    throwsCode(() => abandoned.value, "CLOSED");
    throwsCode(() => abandoned.unlock(), "CLOSED");
    expect([reader.read(), reader.totalWrites]).toEqual([pair(1), 1]);
  });
});

describe("bad input", () => {
  test("a refused value names its field and changes nothing", () => {
    throwsCode(() => tism.create("x", Pair, { a: 1, b: "2" }, { dir: box.dir }), "INVALID_ARGUMENT", /"x".*\bb\b/);
    expect(box.files()).toEqual([]);
    const owner = create(1);
    throwsCode(() => owner.write({ a: 5, b: "5" }), "INVALID_ARGUMENT", /"x".*\bb\b/);
    throwsCode(() => owner.write(pair(5), { timeout: 1 }), "INVALID_ARGUMENT", /timeout/);
    throwsCode(() => owner.read({ timeoutMs: -1 }), "INVALID_ARGUMENT");
    const nested = Object.defineProperty({ a: 5 }, "b", { get: () => owner.write(pair(6)) });
    throwsCode(() => owner.write(nested), "IN_USE");
    const guard = owner.writeLock();
    throwsCode(() => Object.assign(guard, { value: { a: 5 } }), "INVALID_ARGUMENT");
    guard.unlock();
    expect([owner.read(), owner.totalWrites]).toEqual([pair(1), 2]);
  });

  test("another type and a second owner are refused", () => {
    const owner = create(1);
    const Other = struct({ a: f64, c: f64 });
    throwsCode(() => tism.open("x", Other, { dir: box.dir }), "TYPE_MISMATCH", /"x".*field b.*field c/);
    throwsCode(() => tism.create("x", u32, 0, { dir: box.dir }), "TYPE_MISMATCH");
    throwsCode(() => create(2), "IN_USE", /same process/);
    expect([open().read(), owner.totalWrites]).toEqual([pair(1), 1]);
  });

  test("names follow POSIX, where a leading slash changes nothing", () => {
    box.own(tism.create("/Pose é", u32, 7, { dir: box.dir }));
    expect(box.files()).toEqual(["Pose é"]);
    expect(box.own(tism.open("Pose é", u32, { dir: box.dir })).read()).toBe(7);
    for (const name of ["a/b", "../x", "/", ".", "..", "shmbus.x", "shmbus-bell.1"]) {
      throwsCode(() => tism.create(name, u32, 0, { dir: box.dir }), "INVALID_ARGUMENT");
      throwsCode(() => tism.open(name, u32, { dir: box.dir }), "INVALID_ARGUMENT");
    }
  });

  test("a missing or closed cell is NOT_FOUND, while its readers keep the last value", async () => {
    throwsCode(open, "NOT_FOUND", /waitAndOpen/);
    await rejectsCode(tism.waitAndOpen("x", Pair, { dir: box.dir, timeoutMs: 1 }), "TIMEOUT");
    const [owner, reader] = [create(1), open()];
    expect(reader.ownerAlive).toBe(true);
    owner.close();
    throwsCode(open, "NOT_FOUND", /closed/);
    expect([reader.ownerAlive, reader.read()]).toEqual([false, pair(1)]);
  });

  test("every member of a closed handle throws CLOSED", () => {
    const [owner, reader] = [create(1), open()];
    owner.close();
    reader.close();
    const shared = ["read", "tryRead", "readInto", "readLock", "totalWrites", "dataSize", "lastRead"];
    const use = (handle, member) => throwsCode(() => handle[member](), "CLOSED");
    for (const member of [...shared, "write", "writeLock", "nativeBehind"]) use(owner, member);
    for (const member of [...shared, "hasChanged", "readChange", "changedSync", "stalenessNs"]) use(reader, member);
    for (const member of ["ownerAlive", "storedType", "fd"]) use(reader, member);
  });
});

describe("the stored count", () => {
  const MARK = 77;
  /** Leaves a persistent cell whose body says that there were `count` writes. */
  function poke(count) {
    const owner = create(0, { persist: true });
    for (let n = 1; n < MARK; n++) owner.write(pair(0));
    owner.close();
    const content = readFileSync(`${box.dir}/x`);
    const word = (value) => Buffer.from(BigInt64Array.of(BigInt(value)).buffer);
    const body = content.indexOf(Buffer.concat([word(MARK), Buffer.alloc(120)]), 4096);
    const fd = openSync(`${box.dir}/x`, "r+");
    writeSync(fd, word(count), 0, 8, body);
    closeSync(fd);
  }

  test.each([2 ** 31, 2 ** 32])("passes %d", (edge) => {
    poke(edge - 3);
    const [owner, reader] = [create(), open()];
    for (let count = edge - 1; count < edge + 3; count++) {
      owner.write(pair(count));
      expect([reader.readChange(), reader.totalWrites, reader.hasChanged()]).toEqual([pair(count), count, false]);
    }
  });

  test.each([-5, 2n ** 60n])("is CORRUPT as %p", (count) => {
    poke(count);
    const reader = open();
    throwsCode(() => reader.read(), "CORRUPT", /remove\(\)/);
    throwsCode(create, "CORRUPT");
  });
});

test("list shows a cell, clean spares a persistent one, and that can be read with no owner", () => {
  const [owner, reader] = [create(4, { persist: true }), open()];
  expect(list("*", { dir: box.dir })).toMatchObject([
    {
      name: "x",
      kind: "tism",
      type: Pair.id,
      storedType: { id: Pair.id, size: 16 },
      published: 1,
      details: { dataSize: 16, native: false },
      participants: [
        { role: "owner", alive: true },
        { role: "reader", alive: true },
      ],
    },
  ]);
  owner.close();
  reader.close();
  expect(clean({ dir: box.dir })).toEqual([]);
  const late = open();
  expect([late.read(), late.ownerAlive]).toEqual([pair(4), false]);
  late.close();
  remove("x", { dir: box.dir });
  expect(box.files()).toEqual([]);
});
