import { expect, test } from "bun:test";
import { stepOf } from "../../src/crossbar/growth.ts";
import { INDEX_MASK } from "../../src/crossbar/layout.ts";
import { crossbar } from "../../src/index.ts";
import { sandbox, throwsCode } from "../support/sandbox.ts";
import { namespaceTest, smallFolder } from "../support/system.ts";
import { audit, byteOf, details, drained, filled, quiet, scene } from "./support.ts";

const box = sandbox();

test("larger blocks are added while a reader on another handle holds older samples", () => {
  const { bus, pub } = scene(box);
  const stream = box.own(crossbar.Subscriber.connect("x", { dir: box.dir })).subscribe("t");
  const topic = pub.register("t");
  const resizes = [];
  pub.onResize = (...sizes) => resizes.push(sizes) > 0;
  const sizes = [64, 65, 6 * 2 ** 20, 5000, 100];
  const held = sizes.map((size, index) => {
    pub.publish(topic, filled(index, size));
    const sample = stream.tryRecv();
    return { sample, view: sample.bytes };
  });
  expect(resizes).toEqual([
    [64, 128],
    [128, 2 ** 23],
  ]);
  expect(held.map(({ view }) => [view.length, view.at(-1)])).toEqual(sizes.map((size, index) => [size, index]));
  for (const { sample } of held) sample.release();
  audit(box, bus);
});

test("onResize can refuse, and the topic stays usable", () => {
  const { pub } = scene(box);
  const topic = pub.register("t");
  pub.onResize = () => false;
  throwsCode(() => pub.loan(topic, 65), "TOO_LARGE", /onResize/);
  expect([details(box).blocksTotal, pub.publish(topic, filled(1))]).toEqual([8, 1]);
  pub.onResize = undefined;
  expect(pub.loan(topic, 65).capacity).toBe(128);
});

test("growth stops at maxBytes", () => {
  const { bus, pub } = scene(box, { maxBytes: 512 + 10 * 1024 });
  const topic = pub.register("t");
  throwsCode(() => pub.loan(topic, 10 * 1024 + 1), "TOO_LARGE", /maxBytes/);
  throwsCode(() => pub.loan(topic, 2 ** 40), "TOO_LARGE");
  const loans = Array.from({ length: 10 }, () => pub.loan(topic, 1000));
  throwsCode(() => pub.loan(topic, 1000), "POOL_EXHAUSTED", /maxBytes/);
  loans.pop().cancel();
  expect(pub.loan(topic, 100).capacity).toBe(1024);
  pub.close();
  audit(box, bus);
});

test("a flood of large messages keeps history in a bounded number of blocks, and backlog in as many as it needs", () => {
  const { pub, sub } = scene(box, { ringDepth: 32 });
  const [lossy, reliable] = [pub.register("lossy"), pub.register("reliable", { reliable: true })];
  const [late, patient] = [sub.subscribe("lossy", quiet), sub.subscribe("reliable")];
  for (let n = 1; n <= 200; n++) pub.publish(lossy, filled(n, 1000));
  expect([details(box).blocksTotal, drained(late)]).toEqual([16, [193, 194, 195, 196, 197, 198, 199, 200]]);
  for (let n = 1; n <= 32; n++) pub.publish(reliable, filled(n, 1000));
  expect([byteOf(patient.tryRecv()), drained(patient).length, patient.totalLagged]).toEqual([1, 31, 0]);
});

namespaceTest("growth past the free space is NO_SPACE, and changes nothing", async () => {
  const attempt = ({ shmbus, dir }) => {
    const bus = shmbus.crossbar.bus("x", { blockSize: 64 });
    const [pub, stream] = [bus.publisher(), bus.subscriber().subscribe("t", { onLag() {} })];
    const topic = pub.register("t");
    const size = () => Bun.file(`${dir}/shmbus.x`).size;
    const before = size();
    try {
      pub.loan(topic, 2 ** 23);
    } catch ({ code, message }) {
      const grown = size() - before;
      for (let n = 1; n <= 20; n++) pub.publish(topic, new Uint8Array(2 ** 20).fill(n));
      return { code, message, grown, last: stream.latest().bytes.at(-1) };
    }
  };
  const result = await box.run(attempt, {}, { prefix: smallFolder(box.dir, "3m") });
  expect(result).toMatchObject({ code: "NO_SPACE", grown: 0, last: 20 });
  expect(result.message).toMatch(/\d{7} bytes.*\d{7} bytes free.*SHMBUS_DIR/);
});

test("no growth step has more blocks than an id can number", () => {
  expect(stepOf(2 ** 20, 16)).toBe(INDEX_MASK);
  expect([stepOf(4, 16), stepOf(64, 16), stepOf(64, 2 ** 26)]).toEqual([4, 64, 4]);
});
