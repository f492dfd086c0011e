import { expect, test } from "bun:test";
import { crossbar, text, u32 } from "../../src/index.ts";
import { BUN, ROOT, rejectsCode, sandbox, scaled, throwsCode } from "../support/sandbox.ts";
import { byteOf, filled, SMALL } from "./support.ts";

const box = sandbox();
const listen = async (options = {}) => box.own(await crossbar.listen("x", { dir: box.dir, ...SMALL, ...options }));
const connect = async (options = {}) => box.own(await crossbar.connect("x", { dir: box.dir, ...options }));

test("either side may start first, and each direction is lossless and ends by itself", async () => {
  const [client, server] = await Promise.all([connect(), listen()]);
  expect([1, 2, 3, 4, 5].map((n) => client.trySend(filled(n)))).toEqual([true, true, true, true, false]);
  const sent = client.send(filled(5));
  client.end();
  expect(await Array.fromAsync(server, byteOf)).toEqual([1, 2, 3, 4, 5]);
  await sent;
  const loan = server.loan(1000);
  loan.bytes.fill(6);
  loan.publish();
  server.sendSync(filled(7));
  server.close();
  expect([client.recvSync(), client.recvSync()].map(byteOf)).toEqual([6, 7]);
  await rejectsCode(client.recv(), "ENDED");
  client.close();
  expect(box.files()).toEqual([]);
});

test("a third party, a wrong type and a timeout are refused, and spoil nothing", async () => {
  await rejectsCode(connect({ timeoutMs: 5 }), "TIMEOUT");
  await rejectsCode(listen({ timeoutMs: 5 }), "TIMEOUT");
  await rejectsCode(listen({ sends: "text" }), "INVALID_ARGUMENT");
  expect(box.files()).toEqual([]);
  const listening = listen({ sends: text, receives: u32 });
  await rejectsCode(listen(), "IN_USE");
  await rejectsCode(connect({ sends: text, receives: text }), "TYPE_MISMATCH");
  await rejectsCode(connect({ sends: u32, receives: u32 }), "TYPE_MISMATCH");
  const [client, server] = await Promise.all([connect({ sends: u32, receives: text }), listening]);
  await rejectsCode(connect({ sends: u32, receives: text }), "IN_USE");
  await server.send("hello");
  expect((await client.recv()).value).toBe("hello");
  client.close();
  throwsCode(() => server.trySend("anybody?"), "ENDED");
  throwsCode(() => client.trySend(1), "CLOSED");
});

test("a peer that connects, sends and exits at once is heard", async () => {
  const listening = listen();
  const child = box.spawn(async ({ shmbus }) => void (await shmbus.crossbar.connect("x")).trySend(Uint8Array.of(1)));
  const server = await listening;
  expect(byteOf(await server.recv())).toBe(1);
  await rejectsCode(server.recv(), "PUBLISHER_DEAD");
  await child.done();
});

test("an echo between processes loses nothing, and a killed peer is noticed both ways", async () => {
  const echo = async ({ shmbus }) => {
    const link = await shmbus.crossbar.connect("x", { sends: shmbus.u32, receives: shmbus.u32 });
    for await (const n of link.values()) await link.send(n);
  };
  const child = box.spawn(echo);
  const server = await listen({ sends: u32, receives: u32, blockCount: 16 });
  const count = scaled(2000, 200_000);
  const sending = (async () => {
    for (let n = 0; n < count; n++) await server.send(n);
  })();
  let expected = 0;
  for await (const n of server.values()) if (n !== expected || ++expected === count) break;
  expect(expected).toBe(count);
  await sending;
  await child.kill();
  await rejectsCode(server.recv(), "PUBLISHER_DEAD");
  await rejectsCode(server.send(1), "ENDED");
});

test.each([
  ["has heard the first", true],
  ["has not yet noticed the first", false],
])("a second connector waits for the next listener, when this one %s", async (_, noticed) => {
  const listening = listen();
  if (noticed) {
    const [first] = await Promise.all([connect(), listening]);
    first.trySend(filled(1));
    first.close();
  }
  const code = `const link = await (await import(process.argv[1])).crossbar.connect("x", { dir: process.argv[2] });
    link.trySend(Uint8Array.of(1));
    link.close();`;
  if (!noticed) expect(Bun.spawnSync([...BUN, "-e", code, `${ROOT}/src/index.ts`, box.dir]).exitCode).toBe(0);
  const sent = connect().then((second) => second.send(filled(2)));
  const server = await listening;
  expect(await Array.fromAsync(server, byteOf)).toEqual([1]);
  server.close();
  const next = await listen({ timeoutMs: 20_000 });
  await sent;
  expect(byteOf(next.tryRecv())).toBe(2);
});

test("the next listener does not take its predecessor's connector for its own", async () => {
  const [first, server] = await Promise.all([connect(), listen()]);
  server.trySend(filled(1));
  server.close();
  await rejectsCode(listen({ timeoutMs: 20 }), "TIMEOUT");
  const listening = listen();
  throwsCode(() => first.trySend(filled(9)), "ENDED");
  expect(await Array.fromAsync(first, byteOf)).toEqual([1]);
  first.close();
  const [second, next] = await Promise.all([connect(), listening]);
  second.trySend(filled(2));
  next.trySend(filled(3));
  expect([next.tryRecv(), second.tryRecv()].map(byteOf)).toEqual([2, 3]);
});

test("the next listener goes on when its predecessor's connector is killed", async () => {
  const child = box.spawn(async ({ shmbus, say, idle }) => {
    await shmbus.crossbar.connect("x");
    say(true);
    await idle();
  });
  const server = await listen();
  await child.next();
  server.close();
  const listening = listen();
  await child.kill();
  const [second, next] = await Promise.all([connect(), listening]);
  second.trySend(filled(2));
  expect(byteOf(next.tryRecv())).toBe(2);
});
