// What each stored region holds. `fill` makes it and returns its open handles; `check` reads it whole and uses it again.
// The values and checks describe the files in v1/, so they may be added to but never changed.
import { deepStrictEqual as same, throws } from "node:assert";
import * as shmbus from "../../src/index.ts";

const {
  array,
  bool,
  crossbar,
  f64,
  i64,
  json,
  notify,
  photon,
  pipe,
  records,
  relay,
  rings,
  string,
  struct,
  tism,
  u32,
} = shmbus;

export const Reading = struct({ n: u32, big: i64, label: string(12), ok: bool, path: array(struct({ x: f64 }), 2) });
export const reading = (n) => ({
  n,
  big: -(2n ** 60n) - BigInt(n),
  label: `é${n}`,
  ok: n % 2 === 0,
  path: [{ x: n / 4 }, { x: -n }],
});
export const span = (first, last) => Array.from({ length: last - first + 1 }, (_, index) => first + index);

const pattern = (n, length) => Uint8Array.from({ length }, (_, index) => (n + index) % 251);
const durable = { durable: "reader", autoCommit: false };
const kept = (dir) => ({ dir, persist: true });

function takeAll(take) {
  const taken = [];
  for (let item = take(); item !== undefined; item = take()) taken.push(item);
  return taken;
}

const photonContents = (options) => ({
  fill(name, dir) {
    const channel = photon.channel(name, Reading, { ...kept(dir), capacity: 8, bounded: true, ...options });
    const [publisher, subscriber] = [channel.publisher(), channel.subscribe(durable)];
    publisher.publishBatch(span(1, 3).map(reading));
    subscriber.recvBatch(3);
    subscriber.commit();
    publisher.publishBatch(span(4, 10).map(reading));
    subscriber.tryRecv();
    return [channel];
  },
  check(name, dir) {
    using channel = photon.open(name, undefined, { dir });
    const publisher = channel.publisher();
    same([publisher.published, publisher.publishBatch(span(11, 12).map(reading))], [10, 1]);
    same([...channel.subscribe(durable).drain()], span(4, 11).map(reading));
    using typed = photon.open(name, Reading, { dir });
    same([...typed.subscribeFromOldest().drain()], span(4, 11).map(reading));
  },
});

const BUS = { maxTopics: 4, blockCount: 16, blockSize: 64, ringDepth: 8, maxSubscribers: 4, maxPublishers: 2 };
const FRAMES = { checksum: true, metadataSize: 4 };
const FRAME_SIZES = [0, 64, 5000];
const Status = json("status");

const crossbarContents = {
  fill(name, dir) {
    const bus = crossbar.bus(name, { ...kept(dir), ...BUS });
    const publisher = bus.publisher();
    const readings = publisher.registerTyped("/readings", Reading, { reliable: true });
    const stream = bus.subscriber().subscribeTyped("/readings", Reading, durable);
    for (const n of span(1, 3)) publisher.publish(readings, reading(n));
    stream.processAll(() => {});
    stream.commit();
    for (const n of span(4, 9)) publisher.publish(readings, reading(n));
    stream.tryRecv();
    publisher.loan(readings);

    const frames = publisher.register("/frames", FRAMES);
    for (const [n, size] of FRAME_SIZES.entries()) {
      const loan = publisher.loan(frames, size);
      loan.setData(pattern(n, size));
      loan.metadata.set(pattern(n + 100, 4));
      loan.publish();
    }
    const pinned = publisher.loanPinned(frames);
    pinned.setData(pattern(9, 20));
    pinned.publish();
    publisher.publish(publisher.registerTyped("/status", Status), { state: "日本" });
    return [bus];
  },
  check(name, dir) {
    using bus = crossbar.bus(name, { ...kept(dir), ...BUS });
    const subscriber = bus.subscriber();
    same(subscriber.publisherStatus, "dead");
    same(Object.fromEntries(subscriber.topics().map(({ uri, type, reliable }) => [uri, [type, reliable]])), {
      "/readings": [Reading.id, true],
      "/frames": ["bytes", false],
      "/status": ["status", false],
    });
    const frames = subscriber.subscribe("/frames", { from: "oldest" });
    same(
      Array.from(frames.drain(), ({ ordinal, bytes, metadata }) => [ordinal, bytes.slice(), metadata.slice()]),
      FRAME_SIZES.map((size, n) => [n + 1, pattern(n, size), pattern(n + 100, 4)]),
    );
    same(frames.tryRecvPinned().bytes, pattern(9, 20));
    same(subscriber.subscribeTyped("/status", Status, { from: "oldest" }).tryRecv().value, { state: "日本" });

    const publisher = bus.publisher();
    const readings = publisher.registerTyped("/readings", Reading);
    same(
      span(10, 12).map((n) => publisher.tryPublish(readings, reading(n))),
      [10, 11, undefined],
    );
    const stream = subscriber.subscribeTyped("/readings", Reading, durable);
    same(
      Array.from(stream.drain(), ({ ordinal, value }) => [ordinal, value]),
      span(4, 11).map((n) => [n, reading(n)]),
    );
  },
};

const tismContents = {
  fill(name, dir) {
    const owner = tism.create(name, Reading, reading(1), kept(dir));
    for (const n of span(2, 70)) owner.write(reading(n));
    owner.writeLock().value.n = 0;
    return [owner];
  },
  check(name, dir) {
    using reader = tism.open(name, Reading, { dir });
    same([reader.read(), reader.totalWrites, reader.ownerAlive], [reading(70), 70, false]);
    using owner = tism.create(name, Reading, reading(71), kept(dir));
    same([reader.readChange(), owner.nativeBehind], [reading(71), false]);
  },
};

const pipeContents = {
  fill(name, dir) {
    const channel = pipe.channel(name, 256, { ...kept(dir), maxWriters: 2, maxReaders: 2 });
    const [writer, reader] = [channel.strongWriter(), channel.strongReader()];
    for (const n of span(1, 12)) {
      writer.writeSync(pattern(n, 10 + n), { timeoutMs: 0 });
      if (n <= 8) reader.tryReadFrame();
    }
    writer.reserve(5);
    return [channel];
  },
  check(name, dir) {
    using channel = pipe.open(name, { dir });
    const reader = channel.strongReader({ from: "unread" });
    same(channel.strongWriter().tryWrite(pattern(13, 23)), true);
    same(
      takeAll(() => reader.tryReadFrame()),
      span(9, 13).map((n) => ({ writerId: n < 13 ? 1 : 2, bytes: pattern(n, 10 + n) })),
    );
  },
};

const notifyContents = {
  fill(name, dir) {
    const handle = new notify.Notify(name, { ...kept(dir), maxWaiters: 4, maxHandles: 2 });
    handle.notified().enable();
    handle.notifyOne();
    return [handle];
  },
  /** The waiter never saw its notification, which therefore became the one permit. */
  check(name, dir) {
    using handle = new notify.Notify(name, kept(dir));
    same([handle.notified().enable(), handle.notified().enable()], [true, false]);
  },
};

const details = (n) => ({ eventType: n + 1, rowCount: 10 * n, timestamp: 1e12 + n, batchOffset: 2 ** 40 + n });
const ref = (n, sourceId = 7) => ({ sequence: n, sourceId, ...details(n) });

const notificationRingContents = {
  fill(name, dir) {
    const ring = new notify.NotificationRing(name, 4, kept(dir));
    for (const n of span(1, 6)) if (ring.push(ref(n)) && n <= 3) ring.pop();
    return [ring];
  },
  check(name, dir) {
    using ring = new notify.NotificationRing(name, 4, kept(dir));
    same([ring.length, ring.push(ref(7)), ring.push(ref(8))], [3, true, false]);
    same(
      takeAll(() => ring.pop()),
      span(4, 7).map((n) => ref(n)),
    );
  },
};

const hubContents = {
  fill(name, dir) {
    const hub = new notify.NotificationHub(name, 2, 4, kept(dir));
    const { sourceId } = hub.registerSource();
    for (const n of span(1, 5)) if (hub.notifySource(sourceId, details(n)) && n <= 2) hub.drain(() => {});
    return [hub];
  },
  check(name, dir) {
    using hub = new notify.NotificationHub(name, 2, 4, kept(dir));
    const drained = [];
    hub.drain((notification) => drained.push({ ...notification }));
    same(
      drained,
      span(3, 5).map((n) => ref(n, 0)),
    );
    same([hub.notifySource(hub.registerSource().sourceId), hub.length], [true, 1]);
  },
};

const RELAY = { bufferSize: 4, maxSubscribers: 2, maxPublishers: 2, maxTopics: 2, maxPendingSends: 2 };

const relayContents = {
  fill(name, dir) {
    const handle = relay.open(name, { ...kept(dir), ...RELAY });
    handle.subscribeTracked(Status);
    for (const n of span(1, 2)) handle.send(Status, n).catch(() => {});
    return [handle];
  },
  /** Events go with their subscription, so what stays is the numbering, and every place is free again. */
  async check(name, dir) {
    using handle = relay.open(name, { ...kept(dir), ...RELAY });
    const subscriptions = [handle.subscribeTracked(Status), handle.subscribeTracked(Status)];
    const sent = span(3, 4).map((n) => handle.send(Status, n, { timeoutMs: 10_000 }));
    for (const subscription of subscriptions) {
      for (const n of span(3, 4)) {
        same([subscription.tryRecv(), subscription.currentMessageId], [n, n + 3]);
        subscription.currentTracker.completeOne();
      }
    }
    await Promise.all(sent);
  },
};

const Row = struct({ n: u32, x: f64, label: string(4) });
const row = (n) => ({ n, x: n / 4, label: `é${n}` });

const recordsContents = {
  fill(name, dir) {
    const stream = records.create(name, Row, 8, { ...kept(dir), maxSources: 2, maxSubscribers: 2 });
    const [source, subscription] = [stream.source(), stream.sink.subscribe()];
    source.pushBatch(span(1, 5).map(row));
    subscription.poll(3);
    source.pushBatch(span(6, 9).map(row));
    source.watermark(1234.5);
    return [stream];
  },
  check(name, dir) {
    using stream = records.open(name, undefined, { dir });
    same([stream.sink.pending, stream.sink.schema.id], [6, Row.id]);
    const subscription = stream.sink.subscribe();
    const { length, columns, watermark } = subscription.poll();
    const rows = span(0, length - 1).map((at) => ({ n: columns.n[at], x: columns.x[at], label: columns.label[at] }));
    same([rows, watermark], [span(4, 9).map(row), 1234.5]);
    stream.source().tryPush(row(10));
    same([...subscription.poll().columns.n], [10]);
  },
};

const spmsContents = {
  fill(name, dir) {
    const ring = new rings.SpmsRing(name, Reading, 4, kept(dir));
    for (const n of span(1, 6)) ring.publish(reading(n));
    return [ring];
  },
  check(name, dir) {
    using ring = new rings.SpmsRing(name, Reading, 4, kept(dir));
    const token = ring.subscribe();
    same(
      takeAll(() => ring.readNext(token)),
      span(3, 6).map(reading),
    );
    ring.publish(reading(7));
    same(ring.readNext(token), reading(7));
  },
};

const multicastContents = {
  fill(name, dir) {
    const buffer = new rings.MulticastBuffer(name, Reading, 4, 2, kept(dir));
    for (const n of span(1, 4)) buffer.publish(reading(n));
    for (const consumer of [0, 0, 0, 1]) buffer.consume(consumer);
    buffer.publish(reading(5));
    return [buffer];
  },
  check(name, dir) {
    using buffer = new rings.MulticastBuffer(name, Reading, 4, 2, kept(dir));
    throws(() => buffer.publish(reading(6)), { code: "FULL" });
    same(
      [0, 1].map((consumer) => takeAll(() => buffer.consume(consumer))),
      [span(4, 5).map(reading), span(2, 5).map(reading)],
    );
  },
};

/** By the region's name. */
export const CONTENTS = {
  photon: photonContents({ maxSubscribers: 4 }),
  "photon-multi": photonContents({ maxSubscribers: 4, multiProducer: true, maxPublishers: 2 }),
  crossbar: crossbarContents,
  tism: tismContents,
  pipe: pipeContents,
  notify: notifyContents,
  "notification-ring": notificationRingContents,
  "notification-hub": hubContents,
  relay: relayContents,
  records: recordsContents,
  "spms-ring": spmsContents,
  "multicast-buffer": multicastContents,
};

export const fileNameOf = (name) => (name === "tism" ? name : `shmbus.${name}`);
export const fillAll = (dir) => Object.entries(CONTENTS).flatMap(([name, { fill }]) => fill(name, dir));
