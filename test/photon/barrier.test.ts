import { expect, test } from "bun:test";
import { photon, u32 } from "../../src/index.ts";
import { range } from "../suites/receiver.ts";
import { rejectsCode, sandbox, scaled, throwsCode } from "../support/sandbox.ts";

const box = sandbox();
const open = (options = {}, name = "x") =>
  box.own(photon.channel(name, u32, { dir: box.dir, capacity: 8, ...options }));

test("a gated subscriber gets only what every tracked one has finished, and an absent one blocks", () => {
  const channel = open({ bounded: true });
  const barrier = channel.barrier(["a", "b"]);
  const [pub, a, gated] = [channel.publisher(), channel.subscribeTracked("a"), channel.subscribeGated(barrier)];
  pub.publishBatch([1, 2, 3]);
  expect([...a.drain()]).toEqual([1, 2, 3]);
  expect([gated.tryRecv(), barrier.slowest, barrier.missing]).toEqual([undefined, 0, ["b"]]);

  const b = channel.subscribeTracked("b", { from: "oldest" });
  expect([b.tryRecv(), gated.pending]).toEqual([1, 0]);
  expect([b.tryRecv(), [...gated.drain()], barrier.missing]).toEqual([2, [1], []]);
  b.close();
  expect([gated.latest(), barrier.missing]).toEqual([undefined, ["b"]]);

  const successor = channel.subscribeTracked("b");
  expect([...successor.drain()]).toEqual([2, 3]);
  successor.commit();
  expect([[...gated.drain()], barrier.slowest]).toEqual([[2], 2]);
});

test("on a lossy channel a tracked subscriber holds nobody back, and its successor counts the lag", () => {
  const channel = open();
  const pub = channel.publisher();
  channel.subscribeTracked("a").close();
  expect(pub.publishBatch(range(1, 20))).toBe(20);
  const successor = channel.subscribeTracked("a", { onLag() {} });
  expect([[...successor.drain()], successor.totalLagged]).toEqual([range(13, 20), 12]);
});

test("absent tracked subscribers give up their places, and absent durable ones do not", () => {
  const channel = open({ maxSubscribers: 2 });
  channel.subscribe({ durable: "d" }).close();
  for (const id of range(1, 10)) channel.subscribeTracked(`t${id}`).close();
  channel.subscribe();
  throwsCode(() => channel.subscribe(), "LIMIT", /durable/);
});

test("misuse is refused", () => {
  const channel = open();
  throwsCode(() => channel.barrier([]), "INVALID_ARGUMENT");
  throwsCode(() => channel.subscribeGated({ slowest: 0, missing: [] }), "INVALID_ARGUMENT");
  throwsCode(() => channel.subscribeGated(channel.barrier(["a"]), { id: "a" }), "INVALID_ARGUMENT");
  throwsCode(() => channel.subscribeGated(open({}, "y").barrier(["a"])), "HANDLE_MISMATCH");
  const tracked = channel.subscribeTracked("a");
  throwsCode(() => channel.subscribeTracked("a"), "IN_USE");
  tracked.close();
  throwsCode(() => channel.subscribeTracked("a", { durable: "d" }), "CONFIG_MISMATCH");
});

test("a pipeline across processes keeps its order while its first stage is killed and replaced", async () => {
  const count = scaled(3000, 300_000);
  const stage = async ({ shmbus: { photon }, args, dir, say }) => {
    const channel = photon.open("x");
    const sub = args.after
      ? channel.subscribeGated(channel.barrier([args.after]), { id: args.id })
      : channel.subscribeTracked(args.id);
    const marks = Bun.mmap(`${dir}/marks`);
    say();
    for await (const n of sub) {
      if (args.after && marks[n] !== 1) throw new Error(`${n} came before the first stage had finished it`);
      if (n === args.diesAt) process.kill(process.pid, "SIGKILL");
      marks[n] = args.after ? 2 : 1;
    }
  };
  await Bun.write(`${box.dir}/marks`, new Uint8Array(count + 1));
  const marks = Bun.mmap(`${box.dir}/marks`);
  const channel = open({ bounded: true, capacity: 64 });
  const last = channel.subscribeGated(channel.barrier(["second"]));
  const [first, second] = [
    box.spawn(stage, { id: "first", diesAt: count / 2 }),
    box.spawn(stage, { id: "second", after: "first" }),
  ];
  await Promise.all([first.next(), second.next()]);
  const pub = channel.publisher();
  const sent = Promise.all(range(1, count).map((n) => pub.send(n)));
  pub.end();
  for (const n of range(1, count)) {
    if (n === count / 2) {
      await rejectsCode(last.recv({ timeoutMs: 20 }), "TIMEOUT");
      await first.exited;
      box.spawn(stage, { id: "first" });
    }
    if ((await last.recv()) !== n || marks[n] !== 2) throw new Error(`${n} is out of order`);
  }
  await rejectsCode(last.recv(), "ENDED");
  await Promise.all([sent, second.done()]);
});
