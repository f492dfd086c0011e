import { describe, expect, test } from "bun:test";
import { constants } from "node:os";
import { list, photon } from "../../src/index.ts";
import { atEachStep } from "../support/each-step.ts";
import { sandbox, scaled, throwsCode, until } from "../support/sandbox.ts";
import { atEachStepOfC, drain, joinAs, Message, message, numbers, opening } from "./support.ts";

const box = sandbox();
const create = (options = {}) =>
  box.own(photon.channel("feed", Message, { dir: box.dir, capacity: 4, bounded: true, ...options }));

/** The last user leaves nothing behind. */
function expectNoLeak(channel) {
  channel.close();
  expect(box.files()).toEqual([]);
}

/** Publishes and reads two laps, which needs every cell and no dead reader in the way. */
function expectFlow(publisher, subscriber) {
  for (let n = 0; n < 9; n++) {
    publisher.sendSync(message(2, n), { timeoutMs: 20_000 });
    expect(drain(subscriber)).toEqual([[2, n]]);
  }
}

describe.each([
  ["one producer", {}],
  ["several producers", { multiProducer: true, maxPublishers: 1 }],
])("%s", (_, shape) => {
  test("a C publisher is killed at each step from joining to leaving", async () => {
    await atEachStepOfC(box, "SIGKILL", [opening("publisher"), "send try 1 0 3 0", "close"], async ({ start }) => {
      const channel = create(shape);
      const subscriber = channel.subscribe();
      subscriber.fd();
      await start();
      const found = drain(subscriber);
      expect(found).toEqual(numbers(1, 0, found.length));
      const successor = channel.publisher();
      expect(successor.published).toBe(found.length);
      expectFlow(successor, subscriber);
      expectNoLeak(channel);
    });
  });

  test("a Bun publisher is killed at each step, and a C one takes over", async () => {
    const victim = ({ shmbus, args, trap }) => {
      const publisher = shmbus.photon.open("feed").publisher();
      trap(args.step, args.signal);
      for (let n = 0; n < 2; n++) publisher.publish([1, n, n * 31 + 3, n * 31 + 4, n * 31 + 5]);
      return trap(0);
    };
    await atEachStep(box, "SIGKILL", victim, async ({ start }) => {
      const channel = create(shape);
      const reader = await joinAs(box, "subscriber");
      const received = reader.fails("receive wait 99 -1", "ENDED");
      await start();
      const successor = await joinAs(box, "publisher");
      const { sequence } = await successor.ok("send wait 2 0 9 -1");
      await successor.ok("end");
      expect(await received).toMatchObject({ done: sequence, gaps: 0, lagged: 0 });
      channel.close();
      await Promise.all([successor.quit(), reader.quit()]);
      expect(box.files()).toEqual([]);
    });
  });
});

test("a C producer is paused at each step while a Bun one laps it", async () => {
  await atEachStepOfC(box, "SIGSTOP", [opening("publisher"), "send try 1 0 2 0", "close"], async ({ start }) => {
    const channel = create({ multiProducer: true, maxPublishers: 2 });
    const [publisher, subscriber] = [channel.publisher(), channel.subscribe()];
    const victim = await start();
    const found = drain(subscriber);
    expectFlow(publisher, subscriber);
    if (victim.trapped) victim.resume();
    await victim.done();
    expect([...found, ...drain(subscriber)]).toEqual(numbers(1, 0, 2));
    expectNoLeak(channel);
  });
});

test("a C subscriber is killed at each step, and the publisher goes on", async () => {
  const life = [opening("subscriber", { from: "oldest" }), "readable 0", "receive try 2 0", "close"];
  await atEachStepOfC(box, "SIGKILL", life, async ({ start }) => {
    const channel = create({ maxSubscribers: 2 });
    const publisher = channel.publisher();
    for (const n of [0, 1]) publisher.publish(message(1, n));
    const subscriber = channel.subscribe();
    await start();
    expectFlow(publisher, subscriber);
    channel.subscribe();
    expectNoLeak(channel);
  });
});

test("a C subscriber is paused at each step of joining, and once counted misses nothing", async () => {
  await atEachStepOfC(box, "SIGSTOP", [opening("subscriber"), "receive wait 1 20000"], async ({ start }) => {
    const publisher = create().publisher();
    let victim;
    const started = start().then((child) => {
      victim = child;
    });
    await until(() => victim !== undefined || publisher.subscriberCount === 1);
    if (publisher.subscriberCount === 0) victim.resume();
    await until(() => publisher.subscriberCount === 1);
    publisher.publish(message(1, 0));
    await started;
    if (victim.isStopped) victim.resume();
    await victim.done();
  });
});

test("a C reader that is overtaken in mid-copy hands over nothing torn", async () => {
  for (const multiProducer of [false, true]) {
    const channel = create({ bounded: false, multiProducer });
    const publisher = channel.publisher();
    const reader = await joinAs(box, "subscriber");
    publisher.publish(message(1, 0));
    await reader.ok(`trap 1 ${constants.signals.SIGSTOP}`);
    const received = reader.ok("receive try 1 0");
    await until(() => reader.isStopped);
    for (let n = 1; n < 10; n++) publisher.publish(message(1, n));
    reader.resume();
    expect(await received).toMatchObject({ n: 6, lagged: 6 });
    await reader.quit();
    expectNoLeak(channel);
  }
});

test("a C repairer and last user is killed at each step", async () => {
  await atEachStepOfC(box, "SIGKILL", [opening("publisher"), "close"], async ({ start }) => {
    const options = { multiProducer: true, maxPublishers: 1, maxSubscribers: 1 };
    const first = create(options);
    const dead = [await joinAs(box, "publisher"), await joinAs(box, "subscriber")];
    await dead[0].ok("send try 1 0 1 0");
    await dead[1].ok("readable 0");
    first.close();
    await Promise.all(dead.map((peer) => peer.kill()));
    const victim = await start();
    if (!victim.trapped) expect(box.files()).toEqual([]);
    const channel = create(options);
    expectFlow(channel.publisher(), channel.subscribe());
    expectNoLeak(channel);
  });
});

test.each(["Bun", "C"])("an end by %s is not lost while a dead publisher is being repaired", async (side) => {
  const channel = create({ multiProducer: true });
  const subscriber = channel.subscribe();
  const ender = side === "C" ? await joinAs(box, "publisher") : channel.publisher();
  const repairer = await joinAs(box, "subscriber", { failOnLoss: true });
  await (await joinAs(box, "publisher")).kill();
  // Its first step tries the live publisher's slot, and its second takes the dead one's.
  await repairer.ok(`trap 3 ${constants.signals.SIGSTOP}`);
  const ended = repairer.fails("receive wait 1 -1", "ENDED");
  await until(() => repairer.isStopped);
  await (side === "C" ? ender.ok("end") : ender.end());
  repairer.resume();
  throwsCode(() => subscriber.tryRecv(), "ENDED");
  await ended;
});

function holdInBun(role, options = {}) {
  const child = box.spawn(
    ({ shmbus, args, say, idle }) => {
      shmbus.photon.open("feed")[args.role](args.options);
      say();
      return idle();
    },
    { role, options },
  );
  return child.next().then(() => child);
}

test.each(["wait", "poll"])("a killed Bun subscriber does not block a C publisher's %s", async (how) => {
  create();
  const [holder, peer] = await Promise.all([holdInBun("subscribe"), joinAs(box, "publisher")]);
  expect(await peer.fails("send try 1 0 9 0", "FULL")).toMatchObject({ done: 4 });
  await holder.stop();
  await peer.fails("send wait 1 4 1 0", "TIMEOUT");
  const sent = peer.ok(`send ${how} 1 4 9 -1`);
  await holder.kill();
  await sent;
});

test("a killed durable subscriber keeps holding C back, and keeps the region", async () => {
  const channel = create();
  const [holder, peer] = await Promise.all([holdInBun("subscribe", { durable: "log" }), joinAs(box, "publisher")]);
  channel.close();
  await holder.kill();
  expect(await peer.fails("send wait 1 0 9 0", "TIMEOUT")).toMatchObject({ done: 4 });
  await peer.quit();
  expect(list("feed", { dir: box.dir })[0].participants).toMatchObject([{ durable: "log", alive: false, backlog: 4 }]);
  expect(drain(create().subscribe({ durable: "log" }))).toEqual(numbers(1, 0, 4));
});

test("each side can learn that the other's publisher died", async () => {
  const channel = create();
  const [holder, reader] = await Promise.all([holdInBun("publisher"), joinAs(box, "subscriber", { failOnLoss: true })]);
  await reader.fails("receive wait 1 0", "TIMEOUT");
  const lost = reader.fails("receive poll 1 -1", "PUBLISHER_DEAD");
  await holder.kill();
  await lost;

  const subscriber = channel.subscribe({ onPublisherLoss: "throw" });
  const writer = await joinAs(box, "publisher");
  await writer.ok("send try 1 0 1 0");
  await writer.kill();
  expect(subscriber.recvSync()).toEqual(message(1, 0));
  throwsCode(() => subscriber.recvSync({ timeoutMs: 20_000 }), "PUBLISHER_DEAD");
  expect(await reader.fails("receive wait 2 -1", "PUBLISHER_DEAD")).toMatchObject({ done: 1 });
});

test("producers are killed in mid-flood, and a C subscriber misses nothing", async () => {
  create({ capacity: 32, multiProducer: true, maxPublishers: 2 });
  const reader = await joinAs(box, "subscriber");
  const received = reader.fails("receive wait 2000000000 -1", "ENDED");
  const published = () => list("feed", { dir: box.dir })[0].published;
  for (let source = 0; source < scaled(4, 64); source += 2) {
    const writers = [await joinAs(box, "publisher"), await joinAs(box, "publisher")];
    for (const [i, writer] of writers.entries()) writer.ask(`send wait ${source + i} 0 2000000000 -1`).catch(() => {});
    const before = published();
    await until(() => published() > before + 500);
    await Promise.all(writers.map((writer) => writer.kill()));
  }
  const last = await joinAs(box, "publisher");
  await last.ok("end");
  expect(await received).toMatchObject({ done: published(), gaps: 0, lagged: 0 });
});
