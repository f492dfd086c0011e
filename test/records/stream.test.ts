import { describe, expect, test } from "bun:test";
import { tableFromArrays } from "apache-arrow";
import * as fc from "fast-check";
import { c } from "../../src/core/index.ts";
import * as shmbus from "../../src/index.ts";
import { Cell, geometryOf } from "../../src/photon/layout.ts";
import { Extra, extraOffset, LOGGED, Log, runShapeOf } from "../../src/records/layout.ts";
import { drained, range, regionOf } from "../rings/support.ts";
import { rejectsCode, sandbox, scaled, throwsCode, withDeadline } from "../support/sandbox.ts";

const { array, bool, f32, f64, i8, i16, i32, i64, list, records, select, string, struct, u8, u16, u32, u64 } = shmbus;
const box = sandbox();
const Row = struct({ n: f64 });
const rows = (from, to) => range(from, to).map((n) => ({ n }));
const open = (capacity = 4, options = {}, type = Row) =>
  box.own(records.create("x", type, capacity, { dir: box.dir, ...options }));
const numbers = (subscription) => drained(() => subscription.poll()).flatMap(({ columns }) => [...columns.n]);
const brief = (batch) => batch && [[...batch.columns.n], batch.watermark];

/** Where the stream's first run lies. */
function firstRun() {
  const { body, config } = regionOf(box, "records");
  const { entries, cells, stride, shift } = geometryOf(config, config.type.size);
  return body + cells + (c.load64(body + entries) % 2 ** shift) * stride + Cell.value;
}

describe("subscriptions", () => {
  test("records wait for the first subscriber, and then every subscriber gets every one", () => {
    const stream = open();
    const { sink } = stream;
    const source = stream.source();
    expect([source.pushBatch(rows(0, 3)), source.pushBatch(rows(3, 9)), source.tryPush({ n: 4 })]).toEqual([
      3,
      1,
      false,
    ]);
    expect(sink).toMatchObject({ pending: 4, subscriberCount: 0, mode: "single", schema: Row });
    const [fast, slow] = [sink.subscribe(), sink.subscribe()];
    expect(brief(fast.poll(3))).toEqual([[0, 1, 2], undefined]);
    expect(numbers(fast)).toEqual([3]);
    expect(source.tryPush({ n: 4 })).toBe(false);
    expect(sink).toMatchObject({ pending: 4, subscriberCount: 2, mode: "broadcast" });
    expect(list("x", { dir: box.dir })[0]).toMatchObject({
      kind: "records",
      published: 4,
      details: { capacity: 4, maxSources: 16 },
      participants: [{}, { backlog: 0, holdingBack: false }, { backlog: 4, holdingBack: true }],
    });
    expect(numbers(slow)).toEqual(range(0, 4));
    expect([source.tryPush({ n: 4 }), sink.pending]).toEqual([true, 1]);
  });

  test("what the last subscriber left unread goes to the next, and nothing else does", () => {
    const stream = open();
    const [source, first] = [stream.source(), stream.sink.subscribe()];
    source.pushBatch(rows(0, 4));
    first.poll(2);
    first.close();
    expect(source.pushBatch(rows(4, 9))).toBe(2);
    expect(numbers(stream.sink.subscribe())).toEqual(range(2, 6));
  });

  test.each([1, 7, 200])(
    "single records and batches fill a capacity of %d exactly, and each read frees one",
    (capacity) => {
      const stream = open(capacity);
      const source = stream.source();
      let [pushed, read] = [0, 0];
      for (const round of range(0, 6)) {
        if (round % 2) while (source.tryPush({ n: pushed })) pushed++;
        else pushed += source.pushBatch(rows(pushed, pushed + 999));
        expect(pushed - read).toBe(capacity);
        // Each new subscription must find its place, often inside a run.
        for (const _ of range(0, Math.ceil(capacity * 0.7))) {
          using subscription = stream.sink.subscribe();
          expect([...subscription.poll(1).columns.n]).toEqual([read++]);
        }
      }
    },
  );

  test("a large record travels in a run of its own", () => {
    const Large = struct({ n: f64, text: string(1001) });
    expect(runShapeOf(4, Large.size).maxRecords).toBe(1);
    const stream = open(4, {}, Large);
    const texts = ["a", "b", "c"].map((letter) => letter.repeat(1001));
    stream.source().pushBatch(texts.map((text, n) => ({ n, text })));
    expect(stream.sink.subscribe().poll().columns).toEqual({ n: Float64Array.of(0, 1, 2), text: texts });
  });

  test.each([2 ** 31, 2 ** 32])("positions pass %d", (edge) => {
    const stream = open(5);
    const source = stream.source();
    source.tryPush({ n: -1 });
    c.copy(firstRun(), Float64Array.of(edge - 3, edge - 2), 16);
    const { body, config } = regionOf(box, "records");
    c.store64(body + extraOffset(config) + Extra.kept, edge - 2);
    const subscription = stream.sink.subscribe();
    for (const lap of [0, 5]) {
      expect(source.pushBatch(rows(lap, 99))).toBe(5);
      source.watermark(lap);
      expect(brief(subscription.poll())).toEqual([range(lap, lap + 5), lap]);
    }
  });
});

describe("columns", () => {
  const scalars = { u8, i8, u16, i16, u32, i32, f32, f64, u64, i64 };
  const Wide = struct({ ...scalars, flag: bool, symbol: string(6) });
  const wide = (n) => ({
    ...{ u8: 255 - n, i8: -n - 1, u16: 65535 - n, i16: -n - 300, u32: 2 ** 32 - 1 - n, i32: -n - 70_000 },
    ...{
      f32: n + 0.5,
      f64: n / 3,
      u64: 2n ** 64n - 1n - BigInt(n),
      i64: -BigInt(n) - 1n,
      flag: n === 1,
      symbol: `é${n}`,
    },
  });

  test("are typed arrays of each field's kind, from which apache-arrow builds a table", () => {
    const stream = open(4, {}, Wide);
    const sent = range(0, 3).map(wide);
    stream.source().pushBatch(sent);
    const { length, columns } = box
      .own(records.open("x", undefined, { dir: box.dir }))
      .sink.subscribe()
      .poll();
    expect(Object.values(columns).map(({ constructor: { name } }) => name.replace("Array", ""))).toEqual([
      ...["Uint8", "Int8", "Uint16", "Int16", "Uint32", "Int32", "Float32", "Float64", "BigUint64", "BigInt64"],
      ...["", ""],
    ]);
    const table = tableFromArrays(columns);
    expect([length, table.numRows]).toEqual([3, 3]);
    expect(table.toArray().map((row) => row.toJSON())).toEqual(sent);
  });

  test("hold nested values as they are, and are copies", () => {
    const stream = open(2, {}, struct({ n: u8, at: struct({ x: f32 }), pair: array(u16, 2) }));
    const [source, subscription] = [stream.source(), stream.sink.subscribe()];
    const batches = range(0, 5).map((n) => source.tryPush({ n, at: { x: n }, pair: [n, 9] }) && subscription.poll());
    expect(batches[1].columns).toEqual({ n: Uint8Array.of(1), at: [{ x: 1 }], pair: [[1, 9]] });
  });

  test("a record that cannot be decoded throws once, and costs no other", () => {
    const decode = ([value]) => {
      if (value === 2) throw new Error("two");
      return value;
    };
    const picky = { id: "picky", size: 1, align: 1, layout: {}, encode: (value) => Uint8Array.of(value), decode };
    const stream = open(8, {}, struct({ n: u8, picky }));
    const [source, subscription] = [stream.source(), stream.sink.subscribe()];
    source.pushBatch(range(0, 5).map((n) => ({ n, picky: n })));
    source.watermark(1);
    expect(brief(subscription.poll())).toEqual([[0, 1], undefined]);
    expect(() => subscription.poll()).toThrow(/two/);
    expect(brief(subscription.poll())).toEqual([[3, 4], 1]);
  });
});

describe("a watermark", () => {
  test("comes with the last record before it, or in an empty batch, needs no room, and only rises", async () => {
    const stream = open();
    const [source, other, subscription] = [stream.source(), stream.source(), stream.sink.subscribe()];
    source.pushBatch(rows(0, 2));
    source.watermark(-1.5);
    source.pushBatch(rows(2, 4));
    source.watermark(20);
    expect(drained(() => subscription.poll(1)).map(brief)).toEqual([
      [[0], undefined],
      [[1], -1.5],
      [[2], -1.5],
      [[3], 20],
    ]);
    source.watermark(10);
    other.watermark(15);
    expect(subscription.poll()).toBeUndefined();
    const next = subscription.recv({ strategy: "sleep" });
    other.watermark(2 ** 60);
    expect(await next).toEqual({ length: 0, columns: { n: new Float64Array(0) }, watermark: 2 ** 60 });
  });

  test("follows pushes that still wait, which keep their order and their values", async () => {
    const stream = open(2);
    const [source, subscription, reused] = [stream.source(), stream.sink.subscribe(), { n: 0 }];
    const pushes = range(0, 6).map((n) => source.push(Object.assign(reused, { n })));
    source.watermark(1);
    const seen = [];
    for (let batch; batch?.watermark === undefined; seen.push(...batch.columns.n)) {
      batch = await subscription.recv({ timeoutMs: 15_000 });
    }
    expect(seen).toEqual(range(0, 6));
    await Promise.all(pushes);
  });

  test("still rises for a subscriber that stays more than a log behind", () => {
    const stream = open(4 * LOGGED);
    const [source, subscription] = [stream.source(), stream.sink.subscribe()];
    let [n, last] = [0, undefined];
    for (const read of range(0, 12 * LOGGED)) {
      while (source.tryPush({ n })) source.watermark(n++);
      last = subscription.poll(1).watermark;
      expect(last ?? 0).toBeLessThanOrEqual(read);
    }
    expect(last).toBeGreaterThan(4 * LOGGED);
  });

  test("is exactly the highest whose records are delivered, in any order of calls", () => {
    const step = fc.record({ verb: fc.constantFrom("push", "mark", "poll"), who: fc.nat(1), size: fc.nat(40) });
    const property = fc.property(fc.array(step, { maxLength: 100, size: "max" }), (steps) => {
      using stream = open(50);
      const [sources, subscription, marks] = [[stream.source(), stream.source()], stream.sink.subscribe(), []];
      let [pushed, read, told] = [0, 0, undefined];
      for (const [index, { verb, who, size }] of steps.entries()) {
        if (verb === "push") {
          const fitting = Math.min(size, 50 - (pushed - read));
          expect(sources[who].pushBatch(rows(pushed, pushed + size))).toBe(fitting);
          pushed += fitting;
        } else if (verb === "mark") {
          sources[who].watermark(index + size);
          marks.push({ pushed, time: index + size });
        } else {
          const expected = range(read, Math.min(read + size + 1, pushed));
          read += expected.length;
          const reached = marks.filter((mark) => mark.pushed <= read).map(({ time }) => time);
          const highest = reached.length > 0 ? Math.max(...reached) : undefined;
          const isNews = expected.length > 0 || highest !== told;
          expect(brief(subscription.poll(size + 1))).toEqual(isNews ? [expected, highest] : undefined);
          told = highest;
        }
      }
    });
    return fc.assert(property, { seed: Number(process.env.SEED ?? 1), numRuns: scaled(100, 5000) });
  });
});

test("once the last source has closed, loops end after the backlog, until there is another", async () => {
  const stream = open();
  const { sink } = stream;
  expect(sink.isDisconnected).toBe(false);
  const [first, second] = [stream.source(), stream.source()];
  first.pushBatch(rows(0, 2));
  first.close();
  const subscription = sink.subscribe();
  expect(numbers(subscription)).toEqual([0, 1]);
  expect(sink.isDisconnected).toBe(false);
  await rejectsCode(subscription.recv({ timeoutMs: 1 }), "TIMEOUT");
  second.tryPush({ n: 2 });
  second.watermark(5);
  second.close();
  expect(sink.isDisconnected).toBe(false);
  expect((await withDeadline(Array.fromAsync(subscription), "end")).map(brief)).toEqual([[[2], 5]]);
  expect([sink.isDisconnected, subscription.poll()]).toEqual([true, undefined]);
  await rejectsCode(subscription.recv(), "ENDED");
  stream.source().tryPush({ n: 3 });
  expect(brief(subscription.recvSync())).toEqual([[3], 5]);
});

test("select and fd tell of records and of watermarks", async () => {
  const stream = open();
  const [source, subscription] = [stream.source(), stream.sink.subscribe()];
  const isReadable = () => c.poll(Int32Array.of(subscription.fd(), 1), 1, 0) > 0;
  for (const change of [() => source.tryPush({ n: 1 }), () => source.watermark(1)]) {
    expect(isReadable()).toBe(false);
    change();
    expect(isReadable()).toBe(true);
    expect(await select([subscription], { timeoutMs: 0 })).toBe(subscription);
    expect(drained(() => subscription.poll())).toHaveLength(1);
  }
});

test("bad input is refused, and nothing is lost", async () => {
  const stream = open(4, { maxSources: 2, maxSubscribers: 1 });
  const [source, other, subscription] = [stream.source(), stream.source(), stream.sink.subscribe()];
  source.tryPush({ n: 0 });
  throwsCode(() => stream.source(), "LIMIT", /record stream "x": all 2 source places.*maxSources/);
  throwsCode(() => stream.sink.subscribe(), "LIMIT", /maxSubscribers/);
  throwsCode(() => source.tryPush({}), "INVALID_ARGUMENT", /record stream "x".*\bn\b/);
  await rejectsCode(source.push({ n: "1" }), "INVALID_ARGUMENT");
  for (const batch of [[{ n: 1 }, null], { n: 1 }]) throwsCode(() => source.pushBatch(batch), "INVALID_ARGUMENT");
  for (const time of [Number.NaN, 1 / 0, 1n, "1"]) throwsCode(() => source.watermark(time), "INVALID_ARGUMENT");
  for (const most of [0, -1, 1.5, "1"]) throwsCode(() => subscription.poll(most), "INVALID_ARGUMENT", /maxRows/);
  for (const type of [f64, array(f64, 2)]) throwsCode(() => open(4, {}, type), "INVALID_ARGUMENT", /must be a struct/);
  throwsCode(() => open(0), "INVALID_ARGUMENT", /capacity/);
  throwsCode(() => open(8), "CONFIG_MISMATCH", /capacity 4, not 8/);
  throwsCode(() => open(4, { maxSources: 3 }), "CONFIG_MISMATCH", /maxSources 2, not 3/);
  throwsCode(() => open(4, {}, struct({ m: f64 })), "TYPE_MISMATCH");
  other.pushBatch(rows(1, 4));
  const parked = other.push({ n: 9 });
  other.close();
  await rejectsCode(parked, "CLOSED");
  for (const use of [() => other.tryPush({ n: 9 }), () => other.pushBatch([]), () => other.watermark(1)]) {
    throwsCode(use, "CLOSED", /this source/);
  }
  expect(numbers(subscription)).toEqual(range(0, 4));
  stream.close();
  for (const use of [() => subscription.poll(), () => stream.sink.pending, () => stream.sink.subscribe()]) {
    throwsCode(use, "CLOSED");
  }
  throwsCode(() => stream.source(), "CLOSED");
});

test("a damaged log or kept position is CORRUPT", () => {
  const stream = open();
  const source = stream.source();
  const { body, config } = regionOf(box, "records");
  const extra = body + extraOffset(config);
  c.store64(extra + Extra.kept, -1);
  throwsCode(() => source.tryPush({ n: 1 }), "CORRUPT");
  c.store64(extra + Extra.kept, 99);
  throwsCode(() => stream.sink.subscribe(), "CORRUPT");
  c.store64(extra + Extra.kept, 0);
  c.store64(extra + Extra.logs + Log.count, -1);
  throwsCode(() => stream.sink.subscribe().poll(), "CORRUPT");
  throwsCode(() => source.watermark(1), "CORRUPT");
});

test.each([
  [0, 0],
  [0, 999],
  [1, 3],
  [0.5, 1.5],
  [Number.NaN, 2],
])("a run that claims the records from %d to %d is CORRUPT", (first, end) => {
  const stream = open();
  const [source, subscription] = [stream.source(), stream.sink.subscribe()];
  source.pushBatch(rows(0, 2));
  c.copy(firstRun(), Float64Array.of(first, end), 16);
  throwsCode(() => subscription.poll(), "CORRUPT");
});

test("a push from a getter of a record being pushed is refused, and tears nothing", () => {
  const stream = box.own(records.create("x", struct({ a: f64, b: f64 }), 8, { dir: box.dir }));
  const source = stream.source();
  const nesting = (n) => ({
    a: n,
    get b() {
      throwsCode(() => source.tryPush({ a: 9, b: 9 }), "IN_USE");
      throwsCode(() => source.pushBatch([{ a: 9, b: 9 }]), "IN_USE");
      return n;
    },
  });
  source.tryPush(nesting(1));
  source.pushBatch([nesting(2), nesting(3)]);
  const { a, b } = stream.sink.subscribe().poll().columns;
  expect([...a, ...b]).toEqual([1, 2, 3, 1, 2, 3]);
});
