import { describe, expect, test } from "bun:test";
import { rmSync } from "node:fs";
import { join } from "node:path";
import { array, list, photon, u32 } from "../../src/index.ts";
import { Body } from "../../src/photon/layout.ts";
import { rejectsCode, sandbox, scaled, throwsCode, until, withDeadline } from "../support/sandbox.ts";
import { drain, joinAs, Message, message, numbers, opening, regionFile } from "./support.ts";

const box = sandbox();
const FLOOD = scaled(20_000, 2_000_000);

describe.each([
  ["one producer", {}],
  ["several producers", { multiProducer: true }],
])("%s", (_, shape) => {
  const create = (options = {}, type = Message) =>
    box.own(photon.channel("feed", type, { dir: box.dir, capacity: 7, ...shape, ...options }));
  const publish = (publisher, first, count) => {
    for (let n = first; n < first + count; n++) publisher.publish(message(1, n));
  };

  test.each([5, 40])("C to Bun, lossless, with messages of %d words and an end", async (words) => {
    const type = array(u32, words);
    const subscriber = create({ bounded: true, capacity: 100 }, type).subscribe();
    const peer = await joinAs(box, "publisher", { type: type.id });
    const sent = peer.ok(`send wait 1 0 ${FLOOD} -1`).then(() => peer.ok("end"));
    let n = 0;
    for await (const value of subscriber) {
      if (!Bun.deepEquals(value, message(1, n++, words))) throw new Error(`message ${n - 1} is ${value}`);
    }
    expect(n).toBe(FLOOD);
    expect((await sent).sequence).toBe(FLOOD);
    await peer.fails("send try 1 0 1 0", "ENDED");
    await peer.quit();
  });

  test.each(["wait", "poll"])("Bun to C, lossless, by %s", async (how) => {
    const publisher = create({ bounded: true, capacity: 100 }).publisher();
    const peer = await joinAs(box, "subscriber");
    const received = peer.fails(`receive ${how} ${FLOOD + 1} -1`, "ENDED");
    for (let n = 0; n < FLOOD; n++) publisher.sendSync(message(1, n), { timeoutMs: 20_000 });
    publisher.end();
    expect(await received).toMatchObject({ done: FLOOD, gaps: 0, lagged: 0, sequence: FLOOD });
    await peer.quit();
  });

  test("a lossy flood reaches C whole, with exact lag", async () => {
    const type = array(u32, 100);
    const publisher = create({ capacity: 2 }, type).publisher();
    const peer = await joinAs(box, "subscriber", { type: type.id, spin: true });
    const received = peer.fails(`receive wait ${FLOOD + 1} -1`, "ENDED");
    for (let n = 0; n < FLOOD; n++) publisher.publish(message(1, n, 100));
    publisher.end();
    const { done, lagged, gaps } = await received;
    expect([done + lagged, gaps]).toEqual([FLOOD, lagged]);
  });

  test("lag is exact in both directions, and list() shows it", async () => {
    const channel = create();
    const inBun = channel.subscribe({ onLag() {} });
    const [writer, reader] = [await joinAs(box, "publisher"), await joinAs(box, "subscriber")];
    await writer.ok("send try 1 0 20 0");
    expect([drain(inBun), inBun.totalLagged]).toEqual([numbers(1, 13, 7), 13]);
    expect(await reader.ok("receive try 2 0")).toMatchObject({ n: 14, sequence: 15, lagged: 13 });
    expect(list("feed", { dir: box.dir })[0].participants).toContainEqual(
      expect.objectContaining({ role: "subscriber", pid: reader.pid, alive: true, backlog: 5, lagged: 13 }),
    );
  });

  test("a subscriber starts at the next, the oldest or the latest", async () => {
    const publisher = create({ bounded: true }).publisher();
    publish(publisher, 0, 10);
    const counts = [];
    for (const from of ["next", "oldest", "latest"]) {
      const peer = await joinAs(box, "subscriber", { from });
      const { done, lagged } = await peer.fails("receive try 99 0", "EMPTY");
      counts.push([done, lagged]);
    }
    expect(counts.join(" ")).toBe("0,0 7,0 1,0");
  });

  test("latest skips, frees the room, and stops at the end", async () => {
    const channel = create({ bounded: true });
    const publisher = channel.publisher();
    const peer = await joinAs(box, "subscriber");
    await peer.fails("receive try-latest 1 0", "EMPTY");
    publish(publisher, 0, 7);
    expect(await peer.ok("receive try-latest 1 0")).toMatchObject({ n: 6, skipped: 6, lagged: 0 });
    await peer.fails("receive latest 1 1", "TIMEOUT", /a message after 1 ms/);
    publish(publisher, 7, 4);
    publisher.end();
    publish(channel.publisher(), 11, 3);
    expect(await peer.ok("receive latest 1 -1")).toMatchObject({ n: 10, skipped: 9 });
    await peer.fails("receive latest 1 -1", "ENDED");
    expect(await peer.ok("count")).toMatchObject({ result: 0 });
  });

  test("a bounded channel is full at its watermark, and an observer holds nobody back", async () => {
    const subscriber = create({ bounded: true, watermark: 2 }).subscribe();
    const [peer, observer] = [await joinAs(box, "publisher"), await joinAs(box, "subscriber", { observer: true })];
    expect(await peer.ok("count")).toMatchObject({ result: 1 });
    expect(await peer.fails("send try 1 0 9 0", "FULL")).toMatchObject({ done: 5 });
    await peer.fails("send wait 1 5 1 2", "TIMEOUT", /room after 2 ms/);
    expect(drain(subscriber)).toEqual(numbers(1, 0, 5));
    await peer.ok("send try 1 5 5 0");
    expect(await observer.fails("receive try 99 0", "EMPTY")).toMatchObject({ done: 7, lagged: 3 });
  });

  test("subscribers that join a flood from the oldest miss nothing", async () => {
    create({ bounded: true, capacity: 64 });
    const writer = await joinAs(box, "publisher");
    writer.ask("send wait 1 0 2000000000 -1").catch(() => {});
    for (let round = 0; round < scaled(4, 200); round++) {
      const reader = await joinAs(box, "subscriber", { from: "oldest" });
      const first = await reader.ok("receive wait 1 -1");
      expect(await reader.ok("receive wait 500 -1")).toMatchObject({ n: first.n + 500, lagged: 0 });
      await reader.kill();
    }
  });

  test("sequences pass 2^32", async () => {
    const channel = create({ bounded: true });
    regionFile(box).setWord(Body.head, 2n ** 32n - 3n);
    const subscriber = channel.subscribe();
    const [writer, reader] = [await joinAs(box, "publisher"), await joinAs(box, "subscriber")];
    await writer.ok("send try 1 0 7 0");
    expect(drain(subscriber)).toEqual(numbers(1, 0, 7));
    expect(await reader.ok("receive try 7 0")).toMatchObject({ gaps: 0, sequence: 2 ** 32 + 4 });
  });

  test("a deleted file gives REMOVED, after the backlog", async () => {
    create();
    const [writer, reader] = [await joinAs(box, "publisher"), await joinAs(box, "subscriber")];
    await writer.ok("send try 1 0 3 0");
    rmSync(join(box.dir, "shmbus.feed"));
    expect(await reader.fails("receive poll 9 -1", "REMOVED", /was deleted/)).toMatchObject({ done: 3 });
    await until(async () => (await writer.ask("send try 1 3 1 0")).code === "REMOVED");
  });
});

test("C and Bun producers share one ring, and C and Bun subscribers see one order", async () => {
  const count = FLOOD / 4;
  const options = { dir: box.dir, capacity: 50, bounded: true, multiProducer: true, maxPublishers: 3 };
  const subscriber = box.own(photon.channel("feed", Message, options)).subscribe();
  const reader = await joinAs(box, "subscriber");
  const writers = [await joinAs(box, "publisher"), await joinAs(box, "publisher", { alwaysFence: true })];
  const inBun = box.spawn(
    ({ shmbus, args, say }) => {
      const publisher = shmbus.photon.open("feed").publisher();
      say();
      for (let n = 0; n < args.count; n++) publisher.sendSync([2, n, n * 31 + 4, n * 31 + 5, n * 31 + 6]);
      publisher.end();
    },
    { count },
  );
  await inBun.next();
  const received = reader.fails(`receive wait ${3 * count + 1} -1`, "ENDED");
  const sent = writers.map((peer, i) =>
    peer.ok(`send ${["wait", "poll"][i]} ${i} 0 ${count} -1`).then(() => peer.ok("end")),
  );
  const next = [0, 0, 0];
  for await (const value of subscriber) {
    if (!Bun.deepEquals(value, message(value[0], next[value[0]]++))) throw new Error(`unexpected ${value}`);
  }
  expect(next).toEqual([count, count, count]);
  expect(await received).toMatchObject({ done: 3 * count, gaps: 0 });
  await Promise.all([...sent, inBun.done()]);
});

test("the stream ends only when the last publisher ends it", async () => {
  const channel = box.own(photon.channel("feed", Message, { dir: box.dir, multiProducer: true }));
  const [subscriber, publisher] = [channel.subscribe(), channel.publisher()];
  const [first, second] = [await joinAs(box, "publisher"), await joinAs(box, "publisher")];
  await first.ok("end");
  publisher.end();
  expect(subscriber.tryRecv()).toBeUndefined();
  await second.ok("end");
  throwsCode(() => subscriber.tryRecv(), "ENDED");
});

describe("waking, with the periodic checks off", () => {
  test.each([
    ["wait", "recvSync"],
    ["poll", "recv"],
  ])("no wake-up is lost between C's %s and Bun's %s", async (how, method) => {
    for (const name of ["feed", "back"]) box.own(photon.channel(name, Message, { dir: box.dir }));
    const peer = await joinAs(box, "subscriber", { noChecks: true });
    await peer.ok("use 1");
    await peer.ok(opening("publisher", { name: "back" }));
    await peer.ok("use 0");
    const echoed = peer.fails(`echo ${how}`, "ENDED");
    const rounds = scaled(300, 50_000);
    await box.run(
      async ({ shmbus, args, noChecks }) => {
        noChecks();
        const [out, back] = [shmbus.photon.open("feed").publisher(), shmbus.photon.open("back").subscribe()];
        for (let n = 0; n < args.rounds; n++) {
          // Around the time at which the other side stops polling and goes to sleep.
          for (const end = performance.now() + (n % 100) / 1000; performance.now() < end; );
          out.publish([0, n, 0, 0, 0]);
          if ((await back[args.method]({ strategy: "sleep" }))[1] !== n) throw new Error("a wrong echo");
        }
        out.end();
      },
      { rounds, method },
    );
    expect((await echoed).done).toBe(rounds);
  });

  test.skipIf(process.platform !== "linux")(
    "a busy C publisher stops fencing until a sleeper comes (Linux)",
    async () => {
      box.own(photon.channel("feed", Message, { dir: box.dir, multiProducer: true }));
      const isRelaxed = () => {
        const { bytes, offsets } = regionFile(box);
        return (bytes.readUInt32LE(offsets.body + Body.published) & 4) !== 0;
      };
      await (await joinAs(box, "publisher", { alwaysFence: true })).ok("send try 0 0 3000 0");
      expect(isRelaxed()).toBe(false);
      const writer = await joinAs(box, "publisher");
      await writer.ok("send try 1 0 3000 0");
      expect(isRelaxed()).toBe(true);
      const received = (await joinAs(box, "subscriber", { noChecks: true })).ok("receive wait 1 -1");
      await until(() => !isRelaxed());
      await writer.ok("send try 1 3000 1 0");
      expect((await received).n).toBe(3000);
    },
  );

  test("a descriptor is readable exactly while there may be something", async () => {
    const publisher = box.own(photon.channel("feed", Message, { dir: box.dir })).publisher();
    const peer = await joinAs(box, "subscriber", { noChecks: true });
    const readable = async () => (await peer.ok("readable 0")).result;
    expect(await readable()).toBe(1);
    await peer.fails("receive try 1 0", "EMPTY");
    expect(await readable()).toBe(0);
    for (const n of [0, 1]) publisher.publish(message(1, n));
    await peer.ok("receive try 1 0");
    expect(await readable()).toBe(1);
    await peer.fails("receive try 2 0", "EMPTY");
    expect(await readable()).toBe(0);
  });

  test.each(["wait", "poll"])("a C publisher that waits by %s hears of room", async (how) => {
    const subscriber = box
      .own(photon.channel("feed", Message, { dir: box.dir, capacity: 2, bounded: true }))
      .subscribe();
    const peer = await joinAs(box, "publisher", { noChecks: true });
    const sent = peer.ok(`send ${how} 1 0 50 -1`);
    for (let n = 0; n < 50; n++) {
      await until(() => subscriber.pending >= Math.min(2, 50 - n));
      expect(subscriber.tryRecv()).toEqual(message(1, n));
    }
    await sent;
  });

  test("each side can wait for the other's subscribers", async () => {
    const channel = box.own(photon.channel("feed", Message, { dir: box.dir, multiProducer: true }));
    const publisher = channel.publisher();
    const peer = await joinAs(box, "publisher", { noChecks: true });
    await peer.fails("audience 1 1", "TIMEOUT");
    await peer.fails("audience 65 1", "INVALID_ARGUMENT", /64, but is 65/);
    await rejectsCode(publisher.waitForSubscribers(1, { timeoutMs: 1 }), "TIMEOUT");
    const waits = [peer.ok("audience 2 -1"), withDeadline(publisher.waitForSubscribers(2), "subscribers")];
    channel.subscribe();
    await joinAs(box, "subscriber");
    await Promise.all(waits);
  });
});
