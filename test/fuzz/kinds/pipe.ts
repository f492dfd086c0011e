import { f64, pipe, records, string, struct, tism, u32 } from "../../../src/index.ts";
import { closing, iterable, kept, NAME, times, Value, value, waitable, zeros } from "./common.ts";

export function pipeKind(random) {
  const options = { backpressure: random.pick(["park", "park", "drop"]), maxWriters: 4, maxReaders: 6 };
  const size = random.pick([100, 256]);
  const frame = ({ random }) => zeros(random.pick([0, 1, 8, 20, 50]));
  const from = ({ random }) => ({ from: random.pick(["oldest", "unread", "next"]) });
  const api = {
    start: {
      create: (_, user) => user.root("channel", pipe.channel(NAME, size, { ...kept(user), ...options })),
      open: (_, user) => user.root("channel", pipe.open(NAME, { dir: user.dir })),
    },
    channel: {
      strongWriter: (channel, user) => user.keep("writer", channel.strongWriter()),
      weakWriter: (channel, user) => user.keep("writer", channel.weakWriter()),
      strongReader: (channel, user) => user.keep("reader", channel.strongReader(from(user))),
      weakReader: (channel, user) => user.keep("reader", channel.weakReader(from(user))),
      $end: (channel) => channel.end(),
      $terminate: (channel, { random }) => random.oneIn(3) && channel.terminate(),
      ...closing,
    },
    writer: {
      tryWrite: (writer, user) => times(4, () => writer.tryWrite(frame(user))),
      write: (writer, user) => writer.write(frame(user), user.briefly),
      writeLater: (writer, user) => user.leave((wait) => writer.write(frame(user), wait)),
      writeSync: (writer, user) => writer.writeSync(frame(user), user.briefly),
      reserve: (writer, user) => user.keep("reservation", writer.reserve(frame(user).length)),
      $writable: (writer, user) => user.leave(() => writer.writable().getWriter().write(zeros(200))),
      ...closing,
    },
    reservation: {
      commit: (reservation) => [reservation.bytes.fill(0), reservation.commit()],
      $close: (reservation) => reservation.cancel(),
    },
    reader: {
      getters: ["totalLostBytes"],
      tryReadFrame: (reader) => times(4, () => reader.tryReadFrame()),
      readFrame: (reader, user) => reader.readFrame(user.briefly),
      readFrameSync: (reader, user) => reader.readFrameSync(user.briefly),
      tryReadFrameInto: (reader, { random }) => reader.tryReadFrameInto(zeros(random.pick([3, 500]))),
      tryRead: (reader, { random }) => reader.tryRead(zeros(random.pick([3, 500]))),
      $downgrade: (reader, user) => user.keep("reader", reader.downgrade?.()),
      $readable: (reader, user) => iterable.iterate(reader.readable(), user),
      $iterate: iterable.iterate,
      ...waitable,
      ...closing,
    },
  };
  const script = `start.create channel.weakReader channel.weakWriter writer.tryWrite channel.strongWriter writer.tryWrite
    writer.tryWrite channel.strongReader reader.tryReadFrame writer.tryWrite`;
  return { api, script };
}

export function recordsKind(random) {
  const Row = struct({ n: u32, x: f64, label: string(4) });
  const row = { n: 0, x: 0, label: "" };
  const capacity = random.pick([1, 5, 8]);
  const options = { maxSources: 3, maxSubscribers: 4 };
  let time = 0;
  const api = {
    start: {
      create: (_, user) => user.root("stream", records.create(NAME, Row, capacity, { ...kept(user), ...options })),
      untyped(_, user) {
        const stream = user.root("untyped", records.open(NAME, undefined, { dir: user.dir }));
        user.keep("subscription", stream.sink.subscribe());
      },
    },
    untyped: { getters: [], ...closing },
    stream: {
      source: (stream, user) => user.keep("source", stream.source()),
      subscribe: (stream, user) => user.keep("subscription", stream.sink.subscribe()),
      sink: ({ sink }) => [sink.subscriberCount, sink.mode, sink.pending, sink.isDisconnected],
      ...closing,
    },
    source: {
      tryPush: (source) => source.tryPush(row),
      push: (source, user) => source.push(row, user.briefly),
      pushLater: (source, user) => user.leave((wait) => source.push(row, wait)),
      pushSync: (source, user) => source.pushSync(row, user.briefly),
      pushBatch: (source, { random }) => source.pushBatch(times(1 + random.below(6), () => row)),
      watermark: (source) => source.watermark(++time),
      ...closing,
    },
    subscription: {
      poll: (subscription) => subscription.poll(),
      pollOne: (subscription) => subscription.poll(1),
      recv: (subscription, user) => subscription.recv(user.briefly),
      recvSync: (subscription, user) => subscription.recvSync(user.briefly),
      $iterate: iterable.iterate,
      ...waitable,
      ...closing,
    },
  };
  const script = `start.create stream.source source.pushBatch source.watermark stream.subscribe subscription.pollOne
    stream.source source.tryPush source.watermark`;
  return { api, script };
}

export function tismKind() {
  const cell = {
    read: (cell, user) => cell.read(user.briefly),
    tryRead: (cell) => cell.tryRead(),
    readInto: (cell, user) => cell.readInto(zeros(Value.size), user.briefly),
    readLock(cell, user) {
      using guard = cell.readLock(user.briefly);
      return [guard.value, guard.bytes.slice()];
    },
    ...closing,
  };
  const api = {
    start: {
      create: (_, user) => user.root("owner", tism.create(NAME, Value, value, kept(user))),
      lazy: (_, user) => user.root("lazy", tism.createLazy(NAME, Value, kept(user))).write(value),
      open: (_, user) => user.root("reader", tism.open(NAME, Value, { dir: user.dir })),
      untyped: (_, user) => user.root("reader", tism.open(NAME, undefined, { dir: user.dir })),
    },
    lazy: { write: (lazy) => lazy.write(value), ...closing },
    owner: {
      getters: ["totalWrites", "dataSize", "nativeBehind"],
      write: (owner, user) => owner.write(value, user.briefly),
      writeLock(owner, user) {
        using guard = owner.writeLock(user.briefly);
        guard.value.n = 0;
      },
      ...cell,
    },
    reader: {
      getters: ["totalWrites", "dataSize", "ownerAlive", "storedType"],
      hasChanged: (reader) => reader.hasChanged(),
      readChange: (reader) => reader.readChange(),
      changed: (reader, user) => reader.changed(user.briefly),
      changedSync: (reader, user) => reader.changedSync(user.briefly),
      stalenessNs: (reader) => reader.stalenessNs(),
      $iterate: iterable.iterate,
      ...waitable,
      ...cell,
    },
  };
  // Opening comes first, so that it also meets what an earlier owner left.
  return { api, script: "start.untyped reader.read start.create owner.write start.open reader.read owner.write" };
}
