import { describe, expect, test } from "bun:test";
import { readFileSync, rmSync, statSync, truncateSync, writeFileSync } from "node:fs";
import { clean, list, nowNs, remove, tism, u32 } from "../../src/index.ts";
import { rejectsCode, sandbox, throwsCode, until } from "../support/sandbox.ts";
import { nativeOwner, nativePeer, nativeReader } from "./support.ts";
import { cellsOf, Pair, pair } from "./values.ts";

const box = sandbox();
const { create, open, openRaw } = cellsOf(box);
const soon = { timeoutMs: 15_000 };
const onLinux = describe.skipIf(process.platform !== "linux");

onLinux("a native reader", () => {
  test("sees our writes, count, time and close", async () => {
    const owner = create(1);
    const peer = await nativeReader(box);
    expect(await peer.ask("read")).toMatchObject({ value: 1, whole: true, writes: 1, closed: false, size: 16 });
    const before = nowNs();
    owner.write(pair(2));
    const after = nowNs();
    const { ns, ...rest } = await peer.ask("read");
    expect(rest).toMatchObject({ value: 2, whole: true, writes: 2 });
    expect(before <= BigInt(ns) && BigInt(ns) <= after).toBe(true);
    open();
    owner.close();
    expect(await peer.ask("read")).toMatchObject({ value: 2, closed: true });
    expect(await nativePeer(box).ask("open")).toBe("not found");
  });

  test("finds the POSIX object of the same name, and notices an exit without close()", async () => {
    const name = `test-shmbus-${crypto.randomUUID()}`;
    box.own({ close: () => rmSync(`/dev/shm/${name}`, { force: true }) });
    const own = ({ shmbus: { tism, f64 }, args, say, hearSync }) => {
      tism.create(`/${args.name}`, f64, 42);
      say();
      hearSync();
    };
    const owner = box.spawn(own, { name }, { env: { SHMBUS_DIR: "" } });
    await owner.next();
    const peer = nativePeer(box, name);
    expect(await peer.ask("open")).toBe("open");
    owner.tell();
    await owner.done();
    expect(await peer.ask("read")).toMatchObject({ value: 42, closed: true });
  });

  test("stopped in its lock holds up nobody else, and is caught up with afterwards", async () => {
    const [owner, reader] = [create(1), open()];
    const peer = await nativeReader(box);
    await peer.ask("read-lock");
    await peer.stop();
    for (let n = 2; n <= 10_000; n++) owner.write(pair(n));
    expect([reader.read(), owner.nativeBehind]).toEqual([pair(10_000), true]);
    peer.resume();
    expect(await peer.ask("read")).toMatchObject({ value: 1, whole: true, writes: 1 });
    await peer.ask("unlock");
    await until(() => !owner.nativeBehind);
    expect(await peer.ask("read")).toMatchObject({ value: 10_000, whole: true, writes: 10_000 });
  });

  test("is waited for by a write with timeoutMs", async () => {
    const owner = create(1);
    const peer = await nativeReader(box);
    await peer.ask("read-lock");
    const start = performance.now();
    owner.write(pair(2), { timeoutMs: 20 });
    expect([performance.now() - start >= 20, owner.nativeBehind]).toEqual([true, true]);
    peer.tell("unlock");
    owner.write(pair(3), soon);
    expect(owner.nativeBehind).toBe(false);
  });

  test("killed in its lock holds up no shmbus process, and a restarted owner serves natives again", async () => {
    const [owner, reader] = [create(1), open()];
    const peer = await nativeReader(box);
    await peer.ask("read-lock");
    await peer.kill();
    owner.write(pair(2));
    expect([reader.read(), owner.nativeBehind]).toEqual([pair(2), true]);
    owner.close();
    const successor = create(3);
    expect(successor.nativeBehind).toBe(false);
    expect(await (await nativeReader(box)).ask("read")).toMatchObject({ value: 3, whole: true });
    await until(() => reader.read().a === 3);
  });
});

onLinux("a native owner", () => {
  test("shows us its writes, count, time and close, and we never write to its segment", async () => {
    const peer = await nativeOwner(box);
    const reader = open();
    expect([reader.read(), reader.totalWrites, reader.hasChanged()]).toEqual([pair(1), 1, false]);
    expect([reader.ownerAlive, reader.storedType]).toEqual([undefined, undefined]);
    const changed = reader.changed(soon);
    await peer.ask("write 2");
    expect([await changed, reader.totalWrites]).toEqual([pair(2), 2]);
    const written = BigInt((await peer.ask("read")).ns);
    const atLeast = Number(nowNs() - written);
    const staleness = reader.stalenessNs();
    expect(staleness).toBeWithin(atLeast, Number(nowNs() - written) + 1);
    const content = readFileSync(`${box.dir}/x`);
    using guard = reader.readLock();
    expect(readFileSync(`${box.dir}/x`)).toEqual(content);
    await peer.ask("write 3");
    await peer.ask("close");
    expect([guard.value.a, reader.read(), reader.ownerAlive]).toEqual([2, pair(3), false]);
    throwsCode(open, "NOT_FOUND", /closed/);
  });

  test("killed in its lock makes a read TIMEOUT, until a successor comes", async () => {
    const peer = await nativeOwner(box);
    const reader = open();
    await peer.ask("write-half 2");
    await peer.kill();
    expect(reader.tryRead()).toBeUndefined();
    throwsCode(() => reader.read(), "TIMEOUT", /"x".*native owner.*1000 ms/);
    throwsCode(() => reader.readLock({ timeoutMs: 0 }), "TIMEOUT");
    throwsCode(() => reader.readInto(new Uint8Array(16), { timeoutMs: 5 }), "TIMEOUT");
    await rejectsCode(reader.changed({ timeoutMs: 5 }), "TIMEOUT");
    nativePeer(box).tell("create 16 3");
    expect(reader.read(soon)).toEqual(pair(3));
  });

  test("that is stuck behind a dead native reader can still be read", async () => {
    const owner = await nativeOwner(box);
    const peer = await nativeReader(box);
    await peer.ask("read-lock");
    await peer.kill();
    const lock = () => readFileSync(`${box.dir}/x`).toString("hex", 32, 88);
    const before = lock();
    owner.tell("write 2");
    await until(() => lock() !== before);
    expect(open().tryRead()).toEqual(pair(1));
  });

  test("is followed through restarts, and is not read while it sets up", async () => {
    const peer = await nativeOwner(box);
    const [reader, raw] = [open(), openRaw()];
    reader.read();
    const changed = reader.changed(soon);
    let opening;
    for (const step of ["size 16", "header 2"]) {
      await peer.ask(step);
      throwsCode(open, "NOT_FOUND", /first value/);
      opening ??= tism.waitAndOpen("x", Pair, { dir: box.dir, ...soon });
      expect([raw.ownerAlive, raw.read()]).toEqual([undefined, Pair.encode(pair(1))]);
      throwsCode(create, "CORRUPT", /creating it/);
    }
    await peer.ask("write 2");
    expect([await changed, reader.totalWrites, box.own(await opening).read()]).toEqual([pair(2), 1, pair(2)]);
    await peer.ask("create 24 3");
    await rejectsCode(reader.changed(soon), "TYPE_MISMATCH", /24 bytes.*has 16/);
    await until(() => raw.read().length === 24);
  });

  test("keeps its name while open, and is replaced once closed", async () => {
    const peer = await nativeOwner(box);
    const reader = open();
    reader.read();
    throwsCode(create, "IN_USE", /native owner.*remove\(\)/);
    await peer.ask("close");
    create(2);
    expect([await reader.changed(soon), reader.ownerAlive]).toEqual([pair(2), true]);
  });

  test("that takes the name from our owner gets its readers, and our owner gets REMOVED", async () => {
    const [owner, reader] = [create(1), open()];
    await nativeOwner(box, 16, 2);
    await until(() => reader.read().a === 2);
    const refusal = await until(() => Promise.try(() => owner.write(pair(3))).catch((error) => error));
    expect(refusal.code).toBe("REMOVED");
    owner.close();
    expect(open().read()).toEqual(pair(2));
  });

  test("is listed and can be removed, but is never cleaned; other files are none of these", async () => {
    const peer = await nativeOwner(box);
    writeFileSync(`${box.dir}/stranger`, Buffer.alloc(4096, "\x02 not a segment"));
    await peer.ask("close");
    await peer.kill();
    expect(list("*", { dir: box.dir })).toMatchObject([
      { name: "x", kind: "tism", published: 1, details: { dataSize: 16, native: true, closed: true } },
    ]);
    expect(clean({ dir: box.dir })).toEqual([]);
    throwsCode(() => remove("stranger", { dir: box.dir }), "NOT_FOUND");
    remove("x", { dir: box.dir });
    expect(box.files()).toEqual(["stranger"]);
  });

  test("of another size or major version, or truncated, is refused", async () => {
    const peer = await nativeOwner(box, 4096);
    throwsCode(() => tism.open("x", u32, { dir: box.dir }), "TYPE_MISMATCH", /"x".*4096 bytes.*has 4/);
    await peer.ask("header 3");
    for (const call of [openRaw, create]) throwsCode(call, "VERSION_MISMATCH", /"x".*3\.x.*2\.x/);
    await peer.ask("header 2");
    await peer.kill();
    for (const size of [statSync(`${box.dir}/x`).size - 1, 40, 12]) {
      truncateSync(`${box.dir}/x`, size);
      for (const call of [openRaw, create]) throwsCode(call, "CORRUPT", /truncated/);
    }
    remove("x", { dir: box.dir });
    expect(box.files()).toEqual([]);
  });
});
