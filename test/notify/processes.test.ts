import { expect, test } from "bun:test";
import { list, notify } from "../../src/index.ts";
import { atEachStep } from "../support/each-step.ts";
import { rejectsCode, sandbox, scaled, until } from "../support/sandbox.ts";
import { linuxTest } from "../support/system.ts";
import { ioCalls } from "../support/usage.ts";

const box = sandbox();
const open = (options = {}) => box.own(new notify.Notify("x", { dir: box.dir, ...options }));
const details = () => list("x", { dir: box.dir })[0].details;
const soon = { timeoutMs: 15_000 };

function queued(handle) {
  const notified = handle.notified();
  expect(notified.enable()).toBe(false);
  return notified;
}

/** Whether it is ready once the dead have been looked for. It leaves the queue otherwise. */
const isReady = (notified) =>
  notified.wait({ timeoutMs: 0 }).then(
    () => true,
    (error) => (error.code === "TIMEOUT" ? false : Promise.reject(error)),
  );

const enableAndIdle = async ({ shmbus, dir, say, idle }) => {
  say(new shmbus.notify.Notify("x", { dir }).notified().enable());
  await idle();
};

test.each(["spawn", "worker"])("a killed waiter (%s) passes on its wake-up within a second", async (how) => {
  const handle = open();
  const victims = [];
  for (let i = 0; i < 2; i++) {
    victims.push(box[how](enableAndIdle));
    expect(await victims[i].next()).toBe(false);
  }
  const [next, last] = [queued(handle), queued(handle)];
  const waited = next.wait(soon);
  handle.notifyOne();
  for (const victim of victims) await victim.kill();
  const start = performance.now();
  await waited;
  expect(performance.now() - start).toBeLessThan(1000);
  expect(await isReady(last)).toBe(false);
  expect(details()).toMatchObject({ waiters: 0, permit: false });
});

test("a wake-up that went to a waiter already dead becomes the permit for a newcomer", async () => {
  const handle = open();
  const victim = box.spawn(enableAndIdle);
  await victim.next();
  await victim.kill();
  handle.notifyOne();
  expect(handle.notified().enable()).toBe(true);
});

test("a stopped waiter keeps its wake-up", async () => {
  const handle = open();
  const child = box.spawn(({ shmbus, dir, say }) => {
    const notified = new shmbus.notify.Notify("x", { dir }).notified();
    say(notified.enable());
    notified.waitSync();
    return "woken";
  });
  await child.next();
  await child.stop();
  const second = queued(handle);
  handle.notifyOne();
  await rejectsCode(second.wait({ timeoutMs: 150 }), "TIMEOUT");
  child.resume();
  expect(await child.next()).toBe("woken");
});

test("after many times maxWaiters were killed, a new one joins at once", async () => {
  const handle = open({ maxWaiters: 1, maxHandles: 2 });
  for (let killed = 0; killed < scaled(3, 20); killed++) {
    const victim = box.spawn(enableAndIdle);
    expect(await victim.next()).toBe(false);
    await victim.kill();
  }
  queued(handle);
});

for (const signal of ["SIGKILL", "SIGSTOP"]) {
  const finish = async (child) => {
    if (!child.trapped || signal === "SIGKILL") return;
    child.resume();
    await child.done();
  };

  test(`${signal} at each step of notifyOne wakes the first waiter or nobody, and holds nobody up`, () => {
    const victim = ({ shmbus, dir, args, trap }) => {
      const handle = new shmbus.notify.Notify("x", { dir });
      trap(args.step, args.signal);
      handle.notifyOne();
      return trap(0);
    };
    return atEachStep(box, signal, victim, async ({ start }) => {
      const handle = open();
      const [first, second, third] = [queued(handle), queued(handle), queued(handle)];
      const child = await start();
      handle.notifyLast();
      expect(third.enable()).toBe(true);
      const woken = first.enable();
      // This takes the first one's entry, on which the victim may still have a CAS to make.
      const fourth = queued(handle);
      await finish(child);
      expect([first.enable(), second.enable(), fourth.enable()]).toEqual([
        woken || !child.trapped || signal === "SIGSTOP",
        false,
        false,
      ]);
    });
  });

  test(`${signal} at each step of passing a wake-up on delivers it exactly once`, () => {
    const victim = ({ shmbus, dir, args, trap }) => {
      const handle = new shmbus.notify.Notify("x", { dir });
      const notified = handle.notified();
      notified.enable();
      handle.notifyLast();
      trap(args.step, args.signal);
      notified.close();
      return trap(0);
    };
    return atEachStep(box, signal, victim, async ({ start }) => {
      const handle = open();
      const [first, second, third] = [queued(handle), queued(handle), queued(handle)];
      const child = await start();
      handle.notifyOne();
      expect(first.enable()).toBe(true);
      await finish(child);
      await third.wait(soon);
      expect(await isReady(second)).toBe(false);
      expect(details().permit).toBe(false);
    });
  });

  test(`${signal} at each step of joining and leaving loses no wake-up and no place`, () => {
    const victim = ({ shmbus, dir, args, trap }) => {
      const handle = new shmbus.notify.Notify("x", { dir });
      const [early, notified] = [handle.notified(), handle.notified()];
      early.enable();
      early.close();
      trap(args.step, args.signal);
      // A wake-up that it does see is its own, and it makes up for that one.
      if (notified.enable()) handle.notifyOne();
      notified.close();
      const steps = trap(0);
      handle.close();
      return steps;
    };
    return atEachStep(box, signal, victim, async ({ start }) => {
      const handle = open({ maxWaiters: 2 });
      const child = await start();
      const mine = queued(handle);
      handle.notifyOne();
      await finish(child);
      await mine.wait(soon);
      const both = [queued(handle), queued(handle)];
      expect(await Promise.all(both.map(isReady))).toEqual([false, false]);
      expect(details()).toMatchObject({ waiters: 0, permit: false });
    });
  });
}

test.each(["SIGKILL", "SIGSTOP"])("%s at each step of a repair passes the wake-up on exactly once", (signal) => {
  const victim = ({ shmbus, dir, args, trap }) => {
    const notified = new shmbus.notify.Notify("x", { dir }).notified();
    trap(args.step, args.signal);
    notified.enable();
    return trap(0);
  };
  return atEachStep(box, signal, victim, async ({ start }) => {
    const handle = open();
    const dead = box.spawn(enableAndIdle);
    await dead.next();
    const [first, second] = [queued(handle), queued(handle)];
    handle.notifyOne();
    await dead.kill();
    const child = await start();
    const woken = first.wait(soon);
    queued(handle)[Symbol.dispose]();
    await child.runOn();
    await woken;
    expect(await isReady(second)).toBe(false);
    expect(details().permit).toBe(false);
  });
});

test.each(["wait", "waitSync"])(
  "consumers built on enable, try, await never sleep on a waiting item, with no liveness checks: %s",
  async (call) => {
    // The queue is two counters, of items made and taken. Each consumer takes one item a round, and the
    // producer makes a round only when the last is gone, so one consumer asleep on an item stops the test.
    const play = async ({ shmbus, load, dir, args, say, noChecks }) => {
      noChecks();
      const { c } = await load("src/core/index.ts");
      const { ptr } = require("bun:ffi");
      const handle = new shmbus.notify.Notify("x", { dir });
      globalThis.counters = Bun.mmap(`${dir}/counters`);
      const made = ptr(globalThis.counters);
      const taken = made + 128;
      const tryTake = () => {
        for (let seen = c.load32(taken); seen < c.load32(made); seen = c.load32(taken)) {
          if (c.cas32(taken, seen, seen + 1)) return true;
        }
        return false;
      };
      say();
      let seed = 7 + args.id;
      for (let round = 1; round <= args.rounds; round++) {
        seed = (seed * 48271) % 2147483647;
        for (const end = performance.now() + (seed % 20) / 1000; performance.now() < end; );
        for (let item = 0; args.id === 0 && item < 3; item++) {
          c.add32(made, 1);
          handle.notifyOne();
        }
        while (args.id > 0) {
          const notified = handle.notified();
          notified.enable();
          if (tryTake()) {
            notified.close();
            break;
          }
          await notified[args.call]({ strategy: "sleep" });
        }
        while (c.load32(taken) < 3 * round) c.nap(0.01);
      }
      return c.load32(taken);
    };
    await Bun.write(`${box.dir}/counters`, new Uint8Array(4096));
    open();
    const rounds = scaled(600, 100_000);
    const players = [0, 1, 2, 3].map((id) => box.spawn(play, { id, rounds, call }));
    for (const player of players) await player.next();
    for (const player of players) expect(await player.next()).toBe(3 * rounds);
  },
);

test("notifyWaiters wakes sleepers in other processes, with no liveness checks", async () => {
  const handle = open();
  const sleep = async ({ shmbus, dir, args, say, noChecks }) => {
    noChecks();
    const notified = new shmbus.notify.Notify("x", { dir }).notified();
    say(notified.enable());
    await notified[args.call]({ strategy: "sleep" });
    return "woken";
  };
  const sleepers = ["wait", "waitSync"].map((call) => box.spawn(sleep, { call }));
  for (const sleeper of sleepers) await sleeper.next();
  handle.notifyWaiters();
  for (const sleeper of sleepers) expect(await sleeper.next()).toBe("woken");
  for (const sleeper of sleepers) await sleeper.done();
});

linuxTest("after a sleeping waiter is killed, notifying stops ringing for it", async () => {
  const handle = open();
  const child = box.spawn(async ({ shmbus, dir, say }) => {
    const waited = new shmbus.notify.Notify("x", { dir }).notified().wait({ strategy: "sleep" });
    say();
    await waited;
  });
  await child.next();
  await child.kill();
  const before = ioCalls().writes;
  for (let i = 0; i < 5000; i++) handle[i % 2 ? "notifyOne" : "notifyWaiters"]();
  expect(ioCalls().writes - before).toBe(1);
});

test("notifyOne with no waiter, and a slot's notify, allocate nothing and call only atomics and the clock", async () => {
  const measure = async ({ shmbus, load, dir, noChecks }) => {
    noChecks();
    const { c } = await load("src/core/index.ts");
    const { heapStats } = require("bun:jsc");
    const handle = new shmbus.notify.Notify("x", { dir });
    const slot = new shmbus.notify.NotificationHub("hub", 1, 2, { dir }).registerSource();
    const loop = (count) => {
      for (let i = 0; i < count; i++) {
        handle.notifyOne();
        slot.notify();
      }
    };
    loop(100_000);
    Bun.gc(true);
    const before = heapStats().objectCount;
    loop(20_000);
    const objects = heapStats().objectCount - before;
    const called = new Set();
    for (const [name, call] of Object.entries(c)) c[name] = (...args) => called.add(name) && call(...args);
    loop(5000);
    return { objects, called: [...called].sort() };
  };
  const { objects, called } = await box.run(measure);
  expect(called).toEqual(["add64", "coarseMs", "fence", "load64"]);
  expect(objects).toBeLessThan(1000);
});

test("a Worker can be terminated inside waitSync", async () => {
  const handle = open();
  const worker = box.worker(({ shmbus, dir }) => new shmbus.notify.Notify("x", { dir }).notified().waitSync());
  await until(() => details().waiters === 1);
  await worker.kill();
  handle.notifyOne();
  await handle.notified().wait(soon);
});

test("a waiter stopped at each step of taking the permit takes none that was stored after notifyWaiters", () => {
  const victim = ({ shmbus, dir, args, trap }) => {
    const notified = new shmbus.notify.Notify("x", { dir }).notified();
    trap(args.step, args.signal);
    notified.enable();
    return trap(0);
  };
  return atEachStep(box, "SIGSTOP", victim, async ({ start }) => {
    const handle = open();
    handle.notifyOne();
    const child = await start();
    handle.notifyWaiters();
    handle.notifyOne();
    if (child.trapped) child.resume();
    await child.done();
    expect(details().permit).toBe(true);
  });
});
