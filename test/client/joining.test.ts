import { expect, test } from "bun:test";
import { mkdirSync, readFileSync, renameSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { join, relative } from "node:path";
import * as fc from "fast-check";
import { Header, offsetsOf } from "../../src/core/region/layout.ts";
import { f64, list, notify, photon } from "../../src/index.ts";
import { Body, geometryOf } from "../../src/photon/layout.ts";
import { sandbox, scaled, throwsCode } from "../support/sandbox.ts";
import { drain, joinAs, Message, message, opening, regionFile, startPeer } from "./support.ts";

const box = sandbox();
const seed = Number(process.env.SEED ?? 1);
const create = (options = {}, name = "feed") => box.own(photon.channel(name, Message, { dir: box.dir, ...options }));

/** A closed, persistent channel with three messages. */
function stored(options = {}) {
  const channel = create({ capacity: 4, maxSubscribers: 2, persist: true, ...options });
  const publisher = channel.publisher();
  for (const n of [0, 1, 2]) publisher.publish(message(1, n));
  channel.close();
  return regionFile(box);
}

/** Writes the file again with another description, and a checksum that fits it. */
function describeAs({ path, bytes, description, offsets }, json) {
  const text = Buffer.from(json);
  const start = Buffer.alloc(offsetsOf(text.length, description.roles, 0).participants);
  bytes.copy(start, 0, 0, Header.description);
  start.writeUInt32LE(text.length, Header.descriptionLength);
  start.writeUInt32LE(Bun.hash.crc32(text), Header.checksum);
  text.copy(start, Header.description);
  writeFileSync(path, Buffer.concat([start, bytes.subarray(offsets.participants)]));
}

test("any name leads to the file that Bun made", async () => {
  const peer = await startPeer(box);
  const lengths = [74, 119, 120, 128, 183, 184, 200].map((length) => "/".repeat(length));
  const odd = ["Lab/IMU 2", '"\\\b\f\n\r\t\x01\x7f%^~', "é😀\u2028", "..", "A".repeat(110), `${"A".repeat(110)}a`];
  for (const name of [...odd, ...lengths]) {
    const channel = create({}, name);
    await peer.ok(opening("publisher", { name }));
    channel.close();
    await peer.ok("close");
    expect(box.files()).toEqual([]);
  }
  await peer.quit();
});

test("the folder comes from the option, even a relative one, before SHMBUS_DIR", async () => {
  const dir = join(box.dir, "other");
  mkdirSync(dir);
  create({ dir });
  const peer = await startPeer(box);
  await peer.fails(opening("subscriber"), "NOT_FOUND", /photon channel "feed": it does not exist in/);
  await peer.ok(opening("subscriber", { dir: relative(process.cwd(), dir) }));
});

test("opening can wait for the creator", async () => {
  const peer = await startPeer(box);
  await peer.fails(opening("subscriber", { waitMs: 2 }), "NOT_FOUND");
  const opened = peer.ok(opening("subscriber", { waitMs: -1 }));
  const publisher = create().publisher();
  await opened;
  expect(publisher.subscriberCount).toBe(1);
});

test("misuse is refused with a reason", async () => {
  create();
  const peer = await startPeer(box);
  await peer.fails("send try 1 0 1 0", "CLOSED");
  for (const name of [null, "", "n".repeat(201)]) {
    await peer.fails(opening("publisher", { name }), "INVALID_ARGUMENT", /1 to 200 bytes/);
  }
  await peer.fails(opening("publisher", { dir: "/".repeat(4000) }), "INVALID_ARGUMENT", /folder/);
  await peer.fails(opening("subscriber", { from: "nowhere" }), "INVALID_ARGUMENT", /from must be/);
  await peer.fails(opening("publisher", { observer: true }), "INVALID_ARGUMENT", /for subscribers/);
  await peer.fails(opening("publisher", { type: f64.id }), "TYPE_MISMATCH", `"${Message.id}", not "${f64.id}"`);
  box.own(new notify.Notify("bell", { dir: box.dir }));
  await peer.fails(opening("publisher", { name: "bell" }), "TYPE_MISMATCH", /"notify" region/);
  await peer.ok(opening("publisher", { type: null }));
  for (const size of [0, 24]) await peer.fails(`send-size ${size}`, "INVALID_ARGUMENT", `20 bytes, not ${size}`);
  await peer.fails("receive try 1 0", "INVALID_ARGUMENT", /needs a subscriber/);
  await peer.ok("close");
  await peer.ok("close");
  for (const call of ["send try 1 0 1 0", "end", "count", "audience 1 0"]) await peer.fails(call, "CLOSED");
  expect(list("feed", { dir: box.dir })).toMatchObject([{ published: 0, participants: [] }]);
  await peer.quit();
});

test("places are shared with Bun, and an absent tracked subscriber gives up its own", async () => {
  const channel = create({ maxSubscribers: 2 });
  const publisher = channel.publisher();
  const peer = await startPeer(box);
  await peer.fails(opening("publisher"), "IN_USE", `live process ${process.pid}`);
  publisher.close();
  await peer.ok(opening("publisher"));
  throwsCode(() => channel.publisher(), "IN_USE", `live process ${peer.pid}`);

  channel.subscribe({ durable: "kept" }).close();
  const tracked = channel.subscribeTracked("stage");
  await peer.ok("use 1");
  await peer.fails(opening("subscriber"), "LIMIT", /all 2 subscriber places .* maxSubscribers/);
  tracked.close();
  await peer.ok(opening("subscriber"));
  const [{ participants }] = list("feed", { dir: box.dir });
  expect(participants.map(({ durable, tracked, pid }) => durable ?? tracked ?? pid)).toEqual([
    peer.pid,
    "kept",
    peer.pid,
  ]);
});

test("a C participant keeps the region from being replaced, unless it only observes", async () => {
  const channel = create();
  const [member, observer] = [await joinAs(box, "subscriber"), await joinAs(box, "subscriber", { observer: true })];
  await observer.ok("readable 0");
  channel.close();
  const replace = () => photon.channel("feed", f64, { dir: box.dir });
  throwsCode(replace, "TYPE_MISMATCH");
  await member.quit();
  box.own(replace());
  await observer.fails("receive poll 1 -1", "REMOVED");
  await observer.quit();
  expect(box.files()).toEqual(["shmbus.feed"]);
});

test("a persistent region stays, and a successor continues its sequence", async () => {
  stored();
  const peer = await joinAs(box, "publisher");
  expect(await peer.ok("send try 1 3 1 0")).toMatchObject({ sequence: 4 });
  await peer.quit();
  expect(drain(box.own(photon.open("feed", Message, { dir: box.dir })).subscribeFromOldest())).toHaveLength(4);
});

test("closing in a forked child leaves the parent's place alone", async () => {
  const channel = create();
  const peer = await joinAs(box, "publisher");
  await peer.ok("close-in-child");
  throwsCode(() => channel.publisher(), "IN_USE");
});

test("opening and closing leaks no descriptor", async () => {
  const subscriber = create().subscribe();
  const peer = await startPeer(box);
  const before = await peer.ok("descriptors");
  subscriber.fd();
  for (let round = 0; round < scaled(5, 2000); round++) {
    await peer.fails(opening("subscriber", { type: "other" }), "TYPE_MISMATCH");
    subscriber.tryRecv();
    for (const line of [opening("subscriber"), "readable 0", "close"]) await peer.ok(line);
  }
  expect((await peer.ok("descriptors")).result).toBe(before.result);
  await peer.quit();
});

test("what is not a whole region of this version is refused, and left untouched", async () => {
  const { path, bytes } = stored();
  const changed = (offset, value) => Buffer.from(bytes).fill(value, offset, offset + 1);
  const peer = await startPeer(box);
  for (const [content, code, text] of [
    [Buffer.alloc(0), "CORRUPT", /not a shmbus region/],
    [Buffer.alloc(5000, "x"), "CORRUPT", /not a shmbus region/],
    [bytes.subarray(0, 100), "CORRUPT", /header is cut short/],
    [bytes.subarray(0, -1), "CORRUPT", /file is cut short/],
    [changed(Header.description + 9, 0x7a), "CORRUPT", /checksum/],
    [changed(Header.descriptionLength + 3, 0xff), "CORRUPT", /too long/],
    [changed(Header.version, 2), "VERSION_MISMATCH", /version 2/],
  ]) {
    writeFileSync(path, content);
    await peer.fails(opening("publisher"), code, text);
    expect(readFileSync(path).equals(content)).toBe(true);
  }
  writeFileSync(path, bytes);
  renameSync(path, `${path}2`);
  await peer.fails(opening("publisher", { name: "feed2" }), "CORRUPT", /another region/);
  for (const make of [
    () => symlinkSync(`${path}2`, path),
    () => mkdirSync(path),
    () => Bun.spawnSync(["mkfifo", path]),
  ]) {
    make();
    await peer.fails(opening("publisher"), "CORRUPT", /not a regular file/);
    rmSync(path, { recursive: true });
  }
  await peer.quit();
});

test("a description is read as JSON, whatever its spacing, order and escapes", async () => {
  const name = "é😀";
  const file = stored();
  const reordered = Object.fromEntries(Object.entries({ ...file.description, name }).reverse());
  const text = JSON.stringify({ later: [{ id: -1.5e3, kind: null }], ...reordered }, null, 2);
  const path = join(box.dir, "shmbus.%c3%a9%f0%9f%98%80");
  describeAs({ ...file, path }, text.replace(name, "\\u00E9\\ud83d\\ude00").replace('"capacity"', '"c\\u0061pacity"'));
  const peer = await joinAs(box, "subscriber", { name, from: "oldest" });
  expect(await peer.fails("receive try 9 0", "EMPTY")).toMatchObject({ done: 3 });
});

test(`a damaged description gives an error and no crash (seed ${seed})`, async () => {
  const file = stored();
  const { description } = file;
  const peer = await startPeer(box);
  const configs = [{ capacity: 5 }, { capacity: 2 ** 28 }, { capacity: 4.5 }, { watermark: 1 }, { maxPublishers: 2 }];
  const others = [{ id: "../x" }, { roles: [] }, { bodyBytes: 1 }, { persist: 1 }, { config: null }];
  const changes = [...others, ...configs.map((change) => ({ config: { ...description.config, ...change } }))];
  const good = JSON.stringify(description);
  for (const text of [
    ...changes.map((change) => JSON.stringify({ ...description, ...change })),
    ...["", "[".repeat(100_000), '{"id":"\\', '{"id":"\\u12', `${good}x`, good.slice(0, -1)],
  ]) {
    describeAs(file, text);
    await peer.fails(opening("subscriber"), "CORRUPT");
  }
  const edit = fc.tuple(fc.nat(good.length), fc.nat(8), fc.string({ unit: fc.constantFrom(...'{}[]":,\\u09-e \0') }));
  for (const [at, cut, put] of await fc.sample(edit, { seed, numRuns: scaled(100, 20_000) })) {
    describeAs(file, good.slice(0, at) + put + good.slice(at + cut));
    expect((await peer.ask(opening("subscriber"))).code).toMatch(/^(OK|CORRUPT|TYPE_MISMATCH)$/);
    await peer.ok("close");
  }
  await peer.quit();
});

test("damaged control words give CORRUPT", async () => {
  const shape = { multiProducer: true, maxPublishers: 1 };
  const file = stored(shape);
  const { entries, cells, stride, shift } = geometryOf(file.description.config, Message.size);
  const peer = await startPeer(box);
  const oldest = opening("subscriber", { from: "oldest" });
  const owned = [0, 1, 2, 3, 4].map((cell) => [cells + cell * stride, 99n]);
  for (const [first, words, call, text] of [
    [undefined, [[Body.head, 2n ** 63n]], oldest, /head is impossible/],
    [undefined, [[Body.end, 2n ** 63n]], opening("publisher"), /end-of-stream word/],
    [oldest, [[entries, (1n << BigInt(shift)) | 7n]], "receive try 1 0", /outside its cells/],
    [oldest, [[entries, 9n << BigInt(shift)]], "receive try 1 0", /behind its cells/],
    [oldest, [[entries, 0n]], "receive wait 1 -1", /does not fit its cells/],
    [opening("publisher"), [[Body.head, 2n ** 60n]], "send try 1 0 1 0", /head is impossible/],
    [opening("publisher"), owned, "send try 1 0 1 0", /none of its cells/],
  ]) {
    writeFileSync(file.path, file.bytes);
    if (first !== undefined) await peer.ok(first);
    for (const [offset, value] of words) file.setWord(offset, value);
    await peer.fails(call, "CORRUPT", text);
    await peer.ok("close");
  }
  await peer.quit();
});
