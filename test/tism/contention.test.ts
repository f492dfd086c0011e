import { describe, expect, test } from "bun:test";
import { tism } from "../../src/index.ts";
import { sandbox, scaled } from "../support/sandbox.ts";
import { linuxTest } from "../support/system.ts";
import { nativeOwner, nativeReader } from "./support.ts";

const box = sandbox();
/** However the processes are scheduled, a reader goes on until it has met this many values. */
const CHANGES = 20;

/** Writes flat out. Each value is its own count. */
const flood = ({ shmbus: { tism, blob }, args: { size }, say }) => {
  const words = new Float64Array(size / 8).fill(1);
  const bytes = new Uint8Array(words.buffer);
  const owner = tism.create("x", blob(size), bytes);
  say();
  for (let n = 2; ; n++) {
    words.fill(n);
    owner.write(bytes);
  }
};

const verify = async ({ shmbus: { tism }, load, args }) =>
  (await load("test/tism/values.ts")).countTorn(tism.open("x"), args.reads, args.changes);

describe.each([
  [16, scaled(200_000, 10_000_000)],
  [65_536, scaled(10_000, 10_000_000)],
])("no torn value of %d bytes in %d contended reads", (size, reads) => {
  test("from our writer to our reader", async () => {
    await box.spawn(flood, { size }).next();
    expect(await box.run(verify, { reads, changes: CHANGES })).toBe(0);
  });

  linuxTest("from our writer to a native reader", async () => {
    await box.spawn(flood, { size }).next();
    expect(await (await nativeReader(box)).ask(`verify ${reads} ${CHANGES}`)).toEqual({ torn: 0 });
  });

  linuxTest("from a native writer to our reader", async () => {
    (await nativeOwner(box, size)).tell("flood");
    expect(await box.run(verify, { reads, changes: CHANGES })).toBe(0);
  });
});

test("a reader of 64 KiB never has to wait for our writer running flat out", async () => {
  await box.spawn(flood, { size: 65_536 }).next();
  const read = ({ shmbus: { tism }, args }) => {
    const reader = tism.open("x");
    const [first, target] = [reader.totalWrites, new Uint8Array(65_536)];
    for (let reads = 0; reads < args.count || reader.totalWrites < first + args.count; reads++) {
      reader.readInto(target, { timeoutMs: 0 });
    }
    return true;
  };
  expect(await box.run(read, { count: scaled(5000, 500_000) })).toBe(true);
});

// Unlike the steps of the test build, these kills also land inside the C library's lock calls.
linuxTest("a busy native reader gets past a writer that is killed at a random moment", async () => {
  for (let round = 0; round < scaled(5, 300); round++) {
    const writer = box.spawn(flood, { size: 16 });
    await writer.next();
    const reader = box.own(tism.open("x", undefined, { dir: box.dir }));
    const peer = await nativeReader(box);
    peer.tell("verify 300000 0");
    await Bun.sleep(round % 5);
    await writer.kill();
    expect(reader.ownerAlive).toBe(false);
    expect(await peer.next()).toEqual({ torn: 0 });
    await box.clear();
  }
});
