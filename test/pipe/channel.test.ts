import { describe, expect, test } from "bun:test";
import * as fc from "fast-check";
import { c } from "../../src/core/index.ts";
import { list, pipe, ShmError, select, selectSync } from "../../src/index.ts";
import { Body, geometryOf, MarkWord, WriterRow } from "../../src/pipe/layout.ts";
import { packWord } from "../../src/pipe/pipe.ts";
import { range, regionOf } from "../rings/support.ts";
import { rejectsCode, sandbox, scaled, throwsCode, withDeadline } from "../support/sandbox.ts";
import { fill, frame, numberOf, waiting } from "./frames.ts";

const box = sandbox();
const SEED = Number(process.env.SEED ?? 1);
const open = (size = 64, options = {}) => box.own(pipe.channel("x", size, { dir: box.dir, ...options }));
const info = () => list("x", { dir: box.dir })[0];

describe.each(["strongWriter", "weakWriter"])("a %s", (make) => {
  test("writes frames of any length up to half the pipe, wherever they start, under its id", () => {
    const channel = open(101);
    const [writer, other, reader] = [channel[make](), channel[make](), channel.strongReader()];
    expect(writer.id).not.toBe(other.id);
    for (const n of range(0, 300)) {
      const [by, bytes] = [n % 3 ? writer : other, new Uint8Array(n % 2 ? 50 : n % 51).fill(n)];
      expect(by.tryWrite(bytes)).toBe(true);
      expect(reader.tryReadFrame()).toEqual({ writerId: by.id, bytes });
    }
    expect(reader.tryReadFrame()).toBeUndefined();
  });

  test("keeps everything for the first reader, and its waiting writes keep their order and bytes", async () => {
    const channel = open();
    const writer = channel[make]();
    const count = fill(writer);
    expect(waiting(channel.weakReader())).toEqual(range(0, count));
    await rejectsCode(writer.write(frame(99), { timeoutMs: 1 }), "TIMEOUT");
    throwsCode(() => writer.writeSync(frame(99), { timeoutMs: 1 }), "TIMEOUT", /room/);
    const reused = new Uint8Array(8);
    const writes = range(count, count + 20).map((n) => {
      reused.set(frame(n, 8));
      return writer.write(reused);
    });
    const reader = channel.strongReader();
    for (const n of range(0, count + 20)) expect(numberOf(await reader.readFrame({ timeoutMs: 15_000 }))).toBe(n);
    expect(await Promise.all(writes)).toEqual(Array(20).fill(true));
  });

  test("reserves in place: later frames wait, its own too, and an uncommitted one is skipped", () => {
    const channel = open(256);
    const [writer, reader] = [channel[make](), channel.strongReader()];
    const [first, skipped, third] = [writer.reserve(8), writer.reserve(8), writer.reserve(8)];
    writer.tryWrite(frame(3));
    third.bytes.set(frame(2, 8));
    third.commit();
    expect(waiting(reader)).toEqual([]);
    first.bytes.set(frame(1, 8));
    first.commit();
    expect(waiting(reader)).toEqual([1]);
    skipped[Symbol.dispose]();
    first[Symbol.dispose]();
    expect(waiting(reader)).toEqual([2, 3]);
    for (const use of [() => first.commit(), () => skipped.commit(), () => first.bytes]) throwsCode(use, "RELEASED");
    const abandoned = writer.reserve(8);
    writer.close();
    throwsCode(() => abandoned.commit(), "RELEASED");
    throwsCode(() => writer.tryWrite(frame(9)), "CLOSED");
    channel[make]().tryWrite(frame(4));
    expect(waiting(reader)).toEqual([4]);
    expect(info().published).toBe(4);
  });

  test("drops whole frames on a dropping pipe, and says so", async () => {
    const channel = open(64, { backpressure: "drop" });
    const [writer, reader] = [channel[make](), channel.strongReader()];
    const count = fill(writer);
    expect([await writer.write(frame(99)), writer.writeSync(frame(99)), writer.reserve(8)]).toEqual([
      false,
      false,
      undefined,
    ]);
    expect(waiting(reader)).toEqual(range(0, count));
    expect(await writer.write(frame(7))).toBe(true);
    expect(info().details.dropped).toBe(3);
  });

  test("is refused after end(), while readers get the backlog and an open reservation", async () => {
    const channel = open();
    const [writer, reader] = [channel[make](), channel.strongReader()];
    const reserved = channel[make]().reserve(8);
    const count = fill(writer, 1);
    const parked = writer.write(frame(99));
    open().end();
    channel.end();
    await rejectsCode(parked, "ENDED");
    for (const use of [() => writer.tryWrite(frame(9)), () => writer.reserve(1), () => channel[make]()]) {
      throwsCode(use, "ENDED", /pipe "x": it has ended/);
    }
    expect(reader.tryReadFrame()).toBeUndefined();
    reserved.bytes.set(frame(0, 8));
    reserved.commit();
    for (const each of [reader, channel.weakReader()]) {
      expect((await withDeadline(Array.fromAsync(each), "end")).map(numberOf)).toEqual(range(0, count));
      for (const use of [() => each.tryReadFrame(), () => each.tryRead(frame(0))]) throwsCode(use, "ENDED");
    }
  });

  test("and everything else fails after terminate(), backlog or not", async () => {
    const channel = open();
    const [writer, reader] = [channel[make](), channel.strongReader()];
    writer.tryWrite(frame(0));
    const reserved = channel[make]().reserve(8);
    fill(writer);
    const waits = [writer.write(frame(9, 30)), channel.weakReader({ from: "next" }).readFrame()];
    const refusals = waits.map((wait) => rejectsCode(wait, "TERMINATED"));
    open().terminate();
    await Promise.all(refusals);
    const uses = [
      ...[() => writer.tryWrite(frame(9)), () => writer.reserve(1), () => writer.writable(), () => reserved.commit()],
      ...[() => reader.tryReadFrame(), () => reader.tryRead(frame(0)), () => reader.downgrade()],
      ...[() => channel[make](), () => channel.strongReader(), () => channel.weakReader(), () => channel.end()],
    ];
    for (const use of uses) throwsCode(use, "TERMINATED");
    await rejectsCode(Array.fromAsync(reader), "TERMINATED");
    expect(info().details.state).toBe("terminated");
  });
});

test("transferring one reservation's buffer leaves the others usable", () => {
  const channel = open(256);
  const [writer, reader] = [channel.strongWriter(), channel.strongReader()];
  const [first, second] = [writer.reserve(8), writer.reserve(8)];
  first.bytes.set(frame(0, 8));
  first.bytes.buffer.transfer();
  second.bytes.set(frame(1, 8));
  first.commit();
  second.commit();
  expect(waiting(reader)).toEqual([0, 1]);
});

test("a persistent pipe that has ended says how to use its name again", () => {
  const first = open(64, { persist: true });
  first.end();
  first.close();
  throwsCode(() => open().strongWriter(), "ENDED", /remove\(\)/);
});

describe("readers", () => {
  test("a strong one that has not read yet misses nothing beside a fast one", () => {
    const channel = open();
    const [writer, fast, slow] = [channel.strongWriter(), channel.strongReader(), channel.strongReader()];
    const count = fill(writer);
    expect(waiting(fast)).toEqual(range(0, count));
    expect(writer.tryWrite(frame(count))).toBe(false);
    expect(info()).toMatchObject({
      kind: "pipe",
      published: count,
      details: { sizeBytes: 64, maxFrameBytes: 32, backpressure: "park", state: "open" },
      participants: [{ role: "writer" }, { backlog: 0, holdingBack: false }, { backlog: count, holdingBack: true }],
    });
    expect(waiting(slow)).toEqual(range(0, count));
    expect(writer.tryWrite(frame(count))).toBe(true);
  });

  test("what the last strong one left unread is kept, and `from` picks the start", () => {
    const channel = open();
    const [writer, first] = [channel.strongWriter(), channel.strongReader()];
    for (const n of range(0, 3)) writer.tryWrite(frame(n, 8));
    first.tryReadFrame();
    first.close();
    const starts = ["oldest", "unread", "next"].map((from) => channel.weakReader({ from }));
    writer.tryWrite(frame(3, 8));
    expect(info().participants.map(({ backlog }) => backlog)).toEqual([undefined, 4, 3, 1]);
    expect(starts.map(waiting)).toEqual([[0, 1, 2, 3], [1, 2, 3], [3]]);
    const count = fill(writer, 4);
    expect(waiting(channel.strongReader({ from: "unread" }))).toEqual(range(1, count));
  });

  test("an overtaken weak one gets one LAGGED with the exact loss, then the next whole frame", () => {
    const channel = open(256, { backpressure: "drop" });
    const [writer, reader] = [channel.strongWriter(), channel.weakReader()];
    for (const n of range(0, 100)) expect(writer.tryWrite(frame(n, 10))).toBe(true);
    const { lostBytes, lostFrames, message } = throwsCode(() => reader.tryReadFrame(), "LAGGED");
    expect(waiting(reader)).toEqual(range(lostFrames, 100));
    expect([lostBytes, reader.totalLostBytes]).toEqual([10 * lostFrames, 10 * lostFrames]);
    expect(message).toContain(`${lostBytes} bytes`);
    expect(100 - lostFrames).toBeGreaterThanOrEqual(9);
    expect(info().participants[1]).toMatchObject({ observer: true, backlog: 0, lagged: lostFrames });
  });

  test.each(["strongReader", "weakReader"])("a %s copies one frame into a target, if it fits", (make) => {
    const channel = open();
    const [writer, reader] = [channel.strongWriter(), channel[make]()];
    const memory = new Uint8Array(16).fill(255);
    const target = memory.subarray(2, 14);
    expect(reader.tryReadFrameInto(target)).toBeUndefined();
    for (const bytes of [frame(1, 12), new Uint8Array(0), frame(2, 13)]) writer.tryWrite(bytes);
    expect(reader.tryReadFrameInto(target)).toBe(12);
    expect([...memory]).toEqual([255, 255, ...frame(1, 12), 255, 255]);
    expect(reader.tryReadFrameInto(new Uint8Array(0))).toBe(0);
    throwsCode(() => reader.tryReadFrameInto(target), "TOO_LARGE", /13 bytes.*12.*32/);
    throwsCode(() => reader.tryReadFrameInto([]), "INVALID_ARGUMENT");
    expect(waiting(reader)).toEqual([2]);
    channel.end();
    throwsCode(() => reader.tryReadFrameInto(target), "ENDED");
  });

  test("a downgraded one keeps its position and stops holding writers back", async () => {
    const channel = open();
    const [writer, slow, fast] = [channel.strongWriter(), channel.strongReader(), channel.strongReader()];
    const count = fill(writer);
    waiting(fast);
    slow.tryReadFrame();
    const parked = writer.write(frame(count, 24), { strategy: "sleep" });
    const weak = slow.downgrade();
    expect(await withDeadline(parked, "room")).toBe(true);
    const { lostFrames } = throwsCode(() => weak.tryReadFrame(), "LAGGED");
    expect(waiting(weak)).toEqual(range(1 + lostFrames, count + 1));
  });

  const weakly = {
    weak: (channel) => channel.weakReader(),
    downgraded: (channel) => channel.strongReader().downgrade(),
  };
  test.each(Object.keys(weakly))("a %s one does not keep the pipe from being replaced", async (how) => {
    const first = open();
    const reader = weakly[how](box.own(pipe.open("x", { dir: box.dir })));
    first.close();
    expect(open(128).sizeBytes).toBe(128);
    await rejectsCode(reader.readFrame(), "REMOVED");
  });

  test.each(["strongWriter", "weakWriter", "strongReader"])("a %s beside weak ones keeps it, until closed", (make) => {
    const channel = open();
    const endpoint = channel[make]();
    for (const how of Object.values(weakly)) how(channel);
    throwsCode(() => open(128), "CONFIG_MISMATCH");
    endpoint.tryWrite?.(frame(0));
    throwsCode(() => open(128), "CONFIG_MISMATCH");
    endpoint.close();
    expect(open(128).sizeBytes).toBe(128);
  });

  test("tryRead ignores frame boundaries, and a frame call gives the rest of a frame", () => {
    const channel = open(128);
    const [writer, reader, into] = [channel.strongWriter(), channel.strongReader(), new Uint8Array(4)];
    for (const bytes of [[1, 2, 3], [], [4, 5, 6], [7]]) writer.tryWrite(Uint8Array.from(bytes));
    expect([reader.tryRead(new Uint8Array(0)), reader.tryRead(into), ...into]).toEqual([0, 4, 1, 2, 3, 4]);
    expect([...reader.tryReadFrame().bytes]).toEqual([5, 6]);
    channel.end();
    expect([reader.tryRead(into), into[0]]).toEqual([1, 7]);
  });

  test("select, ready and fd tell of a frame, and not of a skipped one", async () => {
    const channel = open();
    const [writer, reader] = [channel.strongWriter(), channel.strongReader()];
    const isReadable = () => c.poll(Int32Array.of(reader.fd(), 1), 1, 0) > 0;
    writer.reserve(4).cancel();
    await rejectsCode(reader.ready({ timeoutMs: 1 }), "TIMEOUT");
    expect(isReadable()).toBe(false);
    writer.tryWrite(frame(1));
    expect([isReadable(), selectSync([reader]) === reader, (await select([reader])) === reader]).toEqual([
      true,
      true,
      true,
    ]);
    expect(waiting(reader)).toEqual([1]);
    expect(isReadable()).toBe(false);
  });
});

describe("Web Streams", () => {
  test.each(["park", "drop"])("carry chunks larger than the pipe whole (%s)", async (backpressure) => {
    const channel = open(1000, { backpressure });
    const sent = crypto.getRandomValues(new Uint8Array(50_000));
    const received = new Response(channel.strongReader().readable()).bytes();
    await withDeadline(new Blob([sent]).stream().pipeTo(channel.strongWriter().writable()), "end of the source");
    channel.end();
    expect(await withDeadline(received, "end of the stream")).toEqual(sent);
  });

  test("cancelling loses no frame, aborting stops a parked write, and terminate fails both", async () => {
    const channel = open();
    const [writer, reader] = [channel.strongWriter(), channel.strongReader()];
    const source = reader.readable().getReader();
    const read = source.read();
    await source.cancel();
    writer.tryWrite(frame(1));
    expect((await read).done).toBe(true);
    expect(waiting(reader)).toEqual([1]);

    const sink = writer.writable().getWriter();
    const written = sink.write(new Uint8Array(1000)).catch((reason) => reason);
    await reader.ready();
    await withDeadline(sink.abort("enough"), "abort");
    expect(await written).toBe("enough");

    const uses = [writer.writable().getWriter().write(new Uint8Array(1000)), new Response(reader.readable()).bytes()];
    const refusals = uses.map((use) => rejectsCode(use, "TERMINATED"));
    channel.terminate();
    await Promise.all(refusals);
  });
});

describe("bad input", () => {
  test("is refused, and nothing is lost", async () => {
    const channel = open();
    const [writer, reader] = [channel.strongWriter(), channel.strongReader()];
    writer.tryWrite(frame(1));
    const large = new Uint8Array(33);
    for (const use of [() => writer.tryWrite(large), () => writer.writeSync(large), () => writer.reserve(33)]) {
      throwsCode(use, "TOO_LARGE", /pipe "x": a frame of 33 bytes.*limit of 32.*writable\(\)/);
    }
    await rejectsCode(writer.write(large), "TOO_LARGE");
    for (const bad of ["text", [1], new Uint16Array(1), new ArrayBuffer(1), undefined]) {
      throwsCode(() => writer.tryWrite(bad), "INVALID_ARGUMENT", /Uint8Array/);
      throwsCode(() => reader.tryRead(bad), "INVALID_ARGUMENT", /Uint8Array/);
    }
    await rejectsCode(writer.writable().getWriter().write("text"), "INVALID_ARGUMENT");
    for (const length of [-1, 0.5, "1"]) throwsCode(() => writer.reserve(length), "INVALID_ARGUMENT");
    await rejectsCode(writer.write(frame(2), { timeout: 1 }), "INVALID_ARGUMENT", /timeout/);
    throwsCode(() => channel.weakReader({ from: "latest" }), "INVALID_ARGUMENT");
    for (const size of [0, 15, 64.5, 2 ** 31, "64"]) throwsCode(() => open(size), "INVALID_ARGUMENT", /sizeBytes/);
    throwsCode(() => open(64, { backpressure: "block" }), "INVALID_ARGUMENT");
    throwsCode(() => open(128), "CONFIG_MISMATCH", /sizeBytes 64, not 128/);
    throwsCode(() => open(64, { backpressure: "drop" }), "CONFIG_MISMATCH");
    expect(waiting(reader)).toEqual([1]);
  });

  test("places run out clearly, and an idle weak writer has none", () => {
    const channel = open(64, { maxWriters: 1, maxReaders: 1 });
    const [weak, other, reader] = [channel.weakWriter(), channel.weakWriter(), channel.strongReader()];
    const reserved = weak.reserve(4);
    expect(other.tryWrite(frame(9))).toBe(false);
    reserved.cancel();
    expect(other.tryWrite(frame(1))).toBe(true);
    channel.strongWriter();
    for (const use of [() => channel.strongWriter(), () => weak.tryWrite(frame(9))]) {
      throwsCode(use, "LIMIT", /maxWriters/);
    }
    throwsCode(() => channel.weakReader(), "LIMIT", /maxReaders/);
    expect(waiting(reader)).toEqual([1]);
  });

  test("open joins whatever the size, and waitAndOpen waits for the creator", async () => {
    throwsCode(() => pipe.open("x", { dir: box.dir }), "NOT_FOUND");
    const joining = pipe.waitAndOpen("x", { dir: box.dir, timeoutMs: 15_000 });
    open(999, { backpressure: "drop" });
    expect(box.own(await joining)).toMatchObject({ sizeBytes: 999, maxFrameBytes: 499, backpressure: "drop" });
  });

  test("a transferred or stale view is harmless", () => {
    const channel = open(8192);
    const [writer, reader] = [channel.strongWriter(), channel.strongReader()];
    const reserved = writer.reserve(8);
    const { bytes } = reserved;
    bytes.buffer.transfer();
    reserved.cancel();
    writer.tryWrite(frame(1, 2000));
    expect(writer.tryWrite(bytes)).toBe(true);
    expect(numberOf(reader.tryReadFrame())).toBe(1);
    expect(reader.tryReadFrame().bytes).toHaveLength(0);
    const stale = writer.reserve(8).bytes;
    channel.close();
    expect(stale.fill(1)).toHaveLength(8);
    throwsCode(() => reader.tryReadFrame(), "CLOSED");
  });

  test("SHMBUS_CHECK=1 empties a reservation's view at commit", async () => {
    const commit = ({ shmbus }) => {
      const channel = shmbus.pipe.channel("x", 64);
      const reserved = channel.strongWriter().reserve(2);
      const bytes = reserved.bytes.fill(7);
      reserved.commit();
      return [bytes.length, ...channel.strongReader().tryReadFrame().bytes];
    };
    expect(await box.run(commit, {}, { env: { SHMBUS_CHECK: "1" } })).toEqual([0, 7, 7]);
  });

  test("any damaged word gives a ShmError or wrong data, never a crash or a hang", () => {
    const words = fc.oneof(fc.integer({ min: -16, max: 4096 }), fc.maxSafeInteger(), fc.constantFrom(2 ** 45, 2 ** 62));
    const shape = { sizeBytes: 64, maxWriters: 2, maxReaders: 2 };
    const places = fc.integer({ min: Body.head / 8, max: geometryOf(shape).bodyBytes / 8 - 1 });
    const known = fc.constantFrom(Body.head, Body.oldest, Body.tail, Body.kept, Body.rows).map((at) => at / 8);
    const property = fc.property(fc.oneof(places, known), words, (place, value) => {
      using channel = open(64, { maxWriters: 2, maxReaders: 2 });
      const [writer, reader, region] = [channel.strongWriter(), channel.strongReader(), regionOf(box, "pipe")];
      for (let n = 0; n < 12; n++) writer.tryWrite(frame(n, 8)) || reader.tryReadFrame();
      c.store64(region.body + 8 * place, value);
      const late = () => {
        using weak = channel.weakReader({ from: "unread" });
        weak.tryRead(new Uint8Array(100));
      };
      const uses = [late, () => reader.tryReadFrame(), () => writer.tryWrite(frame(1, 20)), info];
      for (const use of [...uses, ...uses, ...uses, () => channel.end()]) {
        try {
          use();
        } catch (error) {
          expect(error).toBeInstanceOf(ShmError);
          expect(error.code).toMatch(/CORRUPT|ENDED|TERMINATED|LAGGED/);
        }
      }
      region.close();
    });
    return fc.assert(property, { seed: SEED, numRuns: scaled(300, 20_000) });
  });
});

test.each([2 ** 31, 2 ** 32, 2 ** 45, 2 ** 52])("positions pass %d", (edge) => {
  const channel = open(100);
  const { body } = regionOf(box, "pipe");
  const start = edge - 200;
  c.store64(body + Body.head, packWord(start / 8, 0));
  for (const word of [Body.tail, Body.kept, Body.rows + WriterRow.marks + MarkWord.position]) {
    c.store64(body + word, start);
  }
  const [writers, reader] = [[channel.strongWriter(), channel.strongWriter()], channel.strongReader()];
  for (const n of range(0, 100)) {
    expect(writers[n % 3 ? 0 : 1].tryWrite(frame(n))).toBe(true);
    expect(waiting(reader)).toEqual([n]);
  }
});

test("any order of calls agrees with a list of frames", () => {
  const step = fc.record({
    verb: fc.constantFrom("write", "write", "reserve", "commit", "cancel", "strong", "strong", "weak"),
    who: fc.nat(2),
    length: fc.integer({ min: 4, max: 60 }),
  });
  const property = fc.property(fc.array(step, { maxLength: 200, size: "max" }), (steps) => {
    using channel = open(120);
    const writers = [channel.strongWriter(), channel.strongWriter(), channel.weakWriter()];
    const readers = { strong: channel.strongReader(), weak: channel.weakReader() };
    const claimed = [];
    const passed = { strong: 0, weak: 0 };
    const isOpen = ({ reservation }) => reservation !== undefined;
    for (const [n, { verb, who, length }] of steps.entries()) {
      const entry = { writerId: writers[who].id, bytes: frame(n, length) };
      const firstOpen = claimed.findIndex(isOpen);
      const settled = claimed.slice(0, firstOpen < 0 ? undefined : firstOpen).filter(({ skipped }) => !skipped);
      if (verb === "write" || verb === "reserve") {
        const result = verb === "write" ? writers[who].tryWrite(entry.bytes) : writers[who].reserve(length);
        if (result) claimed.push(verb === "write" ? entry : { ...entry, reservation: result });
        else expect(claimed.indexOf(settled[passed.strong - 1])).toBeLessThan(claimed.length - 1);
      } else if (verb === "commit" || verb === "cancel") {
        const chosen = claimed.filter(isOpen)[who];
        if (chosen === undefined) continue;
        chosen.reservation.bytes.set(chosen.bytes);
        chosen.reservation[verb]();
        Object.assign(chosen, { reservation: undefined, skipped: verb === "cancel" });
      } else {
        let read;
        try {
          read = readers[verb].tryReadFrame();
        } catch (error) {
          expect([verb, error.code]).toEqual(["weak", "LAGGED"]);
          const lost = settled.slice(passed.weak, passed.weak + error.lostFrames);
          expect(error.lostBytes).toBe(lost.reduce((sum, { bytes }) => sum + bytes.length, 0));
          passed.weak += error.lostFrames;
          continue;
        }
        const expected = settled[passed[verb]];
        expect(read).toEqual(expected && { writerId: expected.writerId, bytes: expected.bytes });
        if (read) passed[verb]++;
      }
    }
  });
  return fc.assert(property, { seed: SEED, numRuns: scaled(100, 5000) });
});
