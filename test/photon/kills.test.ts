import { describe, expect, test } from "bun:test";
import { list, photon } from "../../src/index.ts";
import { range } from "../suites/receiver.ts";
import { atEachStep } from "../support/each-step.ts";
import { sandbox, scaled, throwsCode } from "../support/sandbox.ts";
import { Checked, checked, numberOf, open } from "./adapter.ts";

const box = sandbox();
const drained = (sub) => Array.from(sub.drain(), numberOf);
const participants = () => list("x", { dir: box.dir })[0].participants;

const publishTwo = async ({ load, args, dir, trap }) => {
  const channel = (await load("test/photon/adapter.ts")).open(dir, args.options);
  const subscribe = () => channel.subscribe({ reliable: false }).close();
  subscribe();
  trap(args.step, args.signal);
  const pub = channel.publisher();
  pub.publish(101);
  pub.publish(102);
  pub.end();
  return trap(0);
};

describe.each([false, true])("a publisher (multiProducer: %p)", (multiProducer) => {
  const options = { lossless: true, capacity: 4, multiProducer, ...(multiProducer && { maxPublishers: 2 }) };

  test("killed at any step leaves whole messages, a sleeper that wakes, and room for successors", () =>
    atEachStep(box, "SIGKILL", publishTwo, async ({ start }) => {
      const channel = box.own(open(box.dir, options));
      const first = channel.publisher();
      for (const n of range(1, 5)) first.publish(n);
      first.close();
      const sub = channel.subscribe();
      const asleep = sub.ready({ strategy: "sleep" });
      await start({ options });
      const late = channel.subscribe({ from: "oldest" });
      const history = drained(late);
      expect(history.length).toBeGreaterThanOrEqual(3);
      expect([2, 3, 4, 5, 101, 102].join()).toContain(history.join());
      const successors = range(1, multiProducer ? 2 : 1).map(() => channel.publisher());
      successors[0].publish(200);
      await asleep;
      const fromVictim = drained(sub).filter((n) => n !== 200);
      expect(fromVictim).toEqual(history.filter((n) => n > 100));
      sub.close();
      expect(drained(late)).toEqual([200]);
      for (const n of range(201, 220)) {
        successors[n % successors.length].publish(n);
        expect(drained(late)).toEqual([n]);
      }
      expect([late.totalLagged, participants().filter(({ alive }) => !alive)]).toEqual([0, []]);
    }));

  if (!multiProducer) return;
  test("stopped at any step delays nobody, and tears nothing when it goes on", () =>
    atEachStep(box, "SIGSTOP", publishTwo, async ({ start }) => {
      const channel = box.own(open(box.dir, options));
      const [pub, sub] = [channel.publisher(), channel.subscribe()];
      const victim = await start({ options });
      const seen = drained(sub);
      for (const n of range(1, 20)) {
        pub.publish(n);
        seen.push(...drained(sub));
      }
      if (victim.trapped) victim.resume();
      await victim.done();
      seen.push(...drained(sub));
      expect([seen.filter((n) => n < 100), seen.filter((n) => n > 100)]).toEqual([range(1, 20), [101, 102]]);
    }));
});

const receiveTwo = async ({ load, args, dir, trap }) => {
  const channel = (await load("test/photon/adapter.ts")).open(dir, args.options);
  trap(args.step, args.signal);
  const sub = channel.subscribe({ from: "oldest", durable: args.durable });
  for (let i = 0; i < 2; i++) require("node:fs").writeFileSync(`${dir}/got-${sub.tryRecv().n}`, "");
  sub.commit();
  await sub.ready();
  sub.close();
  if (args.forgets) channel.removeDurable(args.durable);
  return trap(0);
};

describe("a subscriber killed at any step", () => {
  const options = { lossless: true, capacity: 4, maxSubscribers: 1 };
  const filled = (channel) => {
    const pub = channel.publisher();
    for (const n of range(1, 4)) pub.publish(n);
    return pub;
  };

  test("holds nobody back, and gives up its place", () =>
    atEachStep(box, "SIGKILL", receiveTwo, async ({ start }) => {
      const channel = box.own(open(box.dir, options));
      const pub = filled(channel);
      await start({ options });
      for (const n of range(5, 12)) pub.publish(n);
      expect(drained(channel.subscribe({ from: "oldest" }))).toEqual(range(9, 12));
    }));

  test("leaves a durable position from which nothing unfinished is missing", () =>
    atEachStep(box, "SIGKILL", receiveTwo, async ({ start }) => {
      const channel = box.own(open(box.dir, options));
      channel.subscribe({ durable: "d" }).close();
      const pub = filled(channel);
      await start({ options, durable: "d" });
      const handled = box.files().filter((name) => name.startsWith("got-")).length;
      const accepted = range(5, 12).filter((n) => pub.tryPublish(n));
      expect(accepted.length).toBeLessThanOrEqual(handled);
      expect(drained(channel.subscribe({ durable: "d" }))).toEqual(range(accepted.length + 1, accepted.length + 4));
    }));

  test("of making and removing a durable position leaves a whole one or none", () =>
    atEachStep(box, "SIGKILL", receiveTwo, async ({ start }) => {
      const channel = box.own(open(box.dir, options));
      const pub = filled(channel);
      await start({ options, durable: "d", forgets: true });
      if (participants().some(({ durable }) => durable === "d")) {
        throwsCode(() => range(5, 12).map(pub.publish), "FULL");
        channel.removeDurable("d");
      }
      for (const n of range(20, 30)) pub.publish(n);
      channel.subscribe();
      channel.close();
      expect(box.files().filter((name) => !name.startsWith("got-"))).toEqual([]);
    }));
});

test("a durable subscriber stopped at any step of committing is not overtaken, and its successor goes on from there", () => {
  const options = { lossless: true, capacity: 4 };
  const commitsTwo = async ({ load, args, dir, trap }) => {
    const { open, numberOf } = await load("test/photon/adapter.ts");
    const sub = open(dir, args.options).subscribe({ durable: "d" });
    trap(args.step, args.signal);
    const got = [numberOf(sub.tryRecv()), numberOf(sub.tryRecv())];
    if (got.join() !== "1,2") throw new Error(`it got ${got}`);
    sub.commit();
    sub.close();
    return trap(0);
  };
  return atEachStep(box, "SIGSTOP", commitsTwo, async ({ start }) => {
    const channel = box.own(open(box.dir, options));
    channel.subscribe({ durable: "d" }).close();
    const pub = channel.publisher();
    let published = 0;
    const fill = () => {
      while (published < 12 && pub.tryPublish(published + 1)) published++;
    };
    fill();
    const victim = await start({ options });
    fill();
    expect(published).toBeLessThanOrEqual(6);
    await victim.runOn();
    fill();
    expect(drained(channel.subscribe({ durable: "d" }))).toEqual(range(3, 6));
  });
});

test("a subscriber stopped at any step of joining is counted only once it will get the next message", () => {
  const joins = ({ shmbus, args, trap, say }) => {
    const channel = shmbus.photon.open("x");
    trap(args.step, args.signal);
    const sub = channel.subscribe();
    say(trap(0));
    return sub.tryRecv()?.n ?? "nothing";
  };
  return atEachStep(box, "SIGSTOP", joins, async ({ start }) => {
    const pub = box.own(open(box.dir, { lossless: true })).publisher();
    const victim = await start();
    if (!victim.trapped) return;
    const wasCounted = pub.subscriberCount === 1;
    pub.publish(1);
    victim.resume();
    await victim.next();
    expect(await victim.next()).toBeOneOf(wasCounted ? [1] : [1, "nothing"]);
  });
});

test("a dead publisher whose repairer is stopped does not keep the stream from ending", () => {
  const options = { lossless: false, multiProducer: true };
  const dies = ({ shmbus }) => shmbus.photon.open("x").publisher() && process.kill(process.pid, "SIGKILL");
  const repairs = ({ shmbus, args, trap }) => {
    const sub = shmbus.photon.open("x").subscribe({ onPublisherLoss: "throw" });
    trap(args.step, args.signal);
    sub.tryRecv();
    sub.tryRecv();
    return trap(0);
  };
  return atEachStep(box, "SIGSTOP", repairs, async ({ start }) => {
    const channel = box.own(open(box.dir, options));
    const [pub, sub] = [channel.publisher(), channel.subscribe()];
    await box.spawn(dies).exited;
    await start();
    pub.end();
    throwsCode(() => sub.tryRecv(), "ENDED");
  });
});

test("a repair that is killed at any step is finished by the next", () => {
  const options = { lossless: true, capacity: 4, multiProducer: true, maxPublishers: 1, maxSubscribers: 1 };
  const diesHolding = async ({ load, args, dir }) => {
    const channel = (await load("test/photon/adapter.ts")).open(dir, args.options);
    channel.subscribe();
    channel.publisher().publish(1);
    process.kill(process.pid, "SIGKILL");
  };
  const repairs = async ({ load, args, dir, trap }) => {
    const channel = (await load("test/photon/adapter.ts")).open(dir, args.options);
    trap(args.step, args.signal);
    channel.publisher();
    channel.subscribe();
    return trap(0);
  };
  return atEachStep(box, "SIGKILL", repairs, async ({ start }) => {
    const channel = box.own(open(box.dir, options));
    await box.spawn(diesHolding, { options }).exited;
    await start({ options });
    const pub = channel.publisher();
    for (const n of range(2, 12)) pub.publish(n);
    expect(drained(channel.subscribe({ from: "oldest" }))).toEqual(range(9, 12));
  });
});

test.each([false, true])(
  "four producers, killed at random, tear and reorder nothing (bounded: %p)",
  async (bounded) => {
    const produce = async ({ shmbus, load, args, say }) => {
      const { Checked, checked } = await load("test/photon/adapter.ts");
      const pub = shmbus.photon.open("x", Checked).publisher();
      say();
      for (let n = args.first; ; n++) pub.sendSync(checked(n));
    };
    const channel = box.own(
      photon.channel("x", Checked, { dir: box.dir, bounded, multiProducer: true, maxPublishers: 5, capacity: 33 }),
    );
    const sub = channel.subscribe({ onLag() {} });
    const [producers, last] = [[], new Map()];
    const check = (n) => {
      const id = Math.floor(n / 2 ** 32);
      const before = last.get(id) ?? id * 2 ** 32 - 1;
      if (bounded ? n !== before + 1 : n <= before) throw new Error(`${n} came after ${before}`);
      last.set(id, n);
    };
    for (let id = 1; id <= scaled(7, 300); id++) {
      producers.push(box.spawn(produce, { first: id * 2 ** 32 }));
      await producers.at(-1).next();
      for (let i = 0; i < 2000; i++) check(numberOf(sub.recvSync({ timeoutMs: 20_000 })));
      if (producers.length === 4) await producers.shift().kill();
    }
    await Promise.all(producers.map((producer) => producer.kill()));
    for (const n of drained(sub)) check(n);
    const pub = channel.publisher();
    pub.publish(checked(0));
    expect([drained(sub), sub.totalReceived + sub.totalLagged]).toEqual([[0], pub.published]);
  },
);
