import { crossbar, type Location } from "../../index.ts";
import { Failure } from "../command.ts";
import { BadMessage } from "../json/read.ts";
import { note, warn } from "../terminal.ts";
import { quote, suggestion } from "../text.ts";
import { type Driver, hasCode, type Like, type Outlet, orAsItIs, pick, type Sink, type Stream } from "./driver.ts";

const OPTIONS = [
  ...["maxTopics", "blockCount", "blockSize", "ringDepth", "maxPublishers", "maxSubscribers", "maxLoans"],
  ...["fixedSize", "maxBytes", "staleTimeoutMs"],
];
const TOPIC_OPTIONS = ["reliable", "checksum", "metadataSize", "timestamps", "local"];

export function isPattern(topic: string | undefined): boolean {
  return topic === undefined || topic.endsWith("*");
}

export function topicMatches(pattern: string, uri: string): boolean {
  return isPattern(pattern) ? uri.startsWith(pattern.slice(0, -1)) : uri === pattern;
}

export function topicsOn(name: string, location: Location): crossbar.TopicInfo[] {
  return crossbar.discover("*", location).filter(({ region }) => region === name);
}

function likeOf(info: crossbar.TopicInfo): Like {
  // Only its owner's function can make a custom digest.
  return { type: info.storedType, topicOptions: { ...pick(info, TOPIC_OPTIONS), checksum: info.checksum === "crc32" } };
}

function outletOf(publisher: crossbar.Publisher, uri: string, { type, topicOptions }: Like): Outlet {
  const codec = crossbar.codecOf(type);
  const topic = orAsItIs(
    () => publisher.registerTyped(uri, codec, pick(topicOptions, TOPIC_OPTIONS)),
    () => publisher.registerTyped(uri, codec),
  );
  const publish = (loan: crossbar.Loan, bytes: Uint8Array, metadata: Uint8Array | undefined): void => {
    using _ = loan;
    if (metadata !== undefined) {
      const room = loan.metadata.length;
      if (metadata.length > room) throw new BadMessage(`its metadata has ${metadata.length} bytes; ${room} fit`);
      loan.metadata.set(metadata);
    }
    loan.setData(bytes);
    loan.publish();
  };
  return {
    type,
    send(bytes, signal, metadata) {
      const loan = publisher.tryLoan(topic, bytes.length);
      if (loan !== undefined) return void publish(loan, bytes, metadata);
      return publisher.waitForLoan(topic, bytes.length, { signal }).then((late) => publish(late, bytes, metadata));
    },
    waitForSubscribers: (count, signal) => publisher.waitForSubscribers(topic, count, { signal }),
    end: () => publisher.end(topic),
  };
}

function sinkOf(name: string, location: Location, publisher: crossbar.Publisher, close: () => void): Sink {
  const existing = (uri: string): Like => {
    const topics = topicsOn(name, location);
    const info = topics.find((one) => one.uri === uri);
    if (info !== undefined) return { type: info.storedType };
    const uris = topics.map((one) => one.uri);
    const remedy = suggestion(uri, uris) || "; start its publisher first, or make it with --type";
    throw new Failure(`${quote(name)} has no topic ${quote(uri)}${remedy}`);
  };
  return {
    outlet: (uri = "", like = existing(uri)) => outletOf(publisher, uri, like),
    close,
    [Symbol.dispose]: close,
  };
}

function join(name: string, location: Location): Sink {
  const publisher = crossbar.Publisher.open(name, location);
  return sinkOf(name, location, publisher, () => publisher.close());
}

export const crossbarDriver: Driver = {
  watch({ name, details }, location, { topic = "*", from, lossless, onMissed }) {
    using undo = new DisposableStack();
    const subscriber = undo.use(crossbar.Subscriber.connect(name, location));
    const samples = subscriber.subscribe(topic, { from, reliable: lossless, onLag: onMissed });
    const streams = new Map<string, Stream>();
    let version: number | undefined;
    const learnTopics = (): void => {
      version = subscriber.version;
      for (const info of subscriber.topics().filter(({ uri }) => topicMatches(topic, uri))) {
        const stream: Stream = {
          kind: "crossbar",
          name,
          topic: info.uri,
          options: pick(details, OPTIONS),
          ...likeOf(info),
        };
        if (Bun.deepEquals(stream, streams.get(info.uri))) continue;
        if (lossless && !info.reliable) warn(`topic ${quote(info.uri)} is not reliable, so nothing can hold it back`);
        streams.set(info.uri, stream);
      }
    };
    learnTopics();
    if (streams.size === 0 && topic !== "*") {
      const uris = subscriber.topics().map(({ uri }) => uri);
      note(`Waiting, as no topic matches ${quote(topic)} yet${suggestion(topic, uris)}`);
    }
    undo.move();
    let sample: crossbar.Sample | undefined;
    return {
      get pending() {
        return samples.pending;
      },
      take() {
        try {
          sample = samples.tryRecv();
        } catch (error) {
          if (!hasCode(error, "CHECKSUM")) throw error;
          warn(error.message);
          onMissed(1);
        }
        if (sample === undefined) return undefined;
        if (version !== subscriber.version || !streams.has(sample.topic)) learnTopics();
        const stream = streams.get(sample.topic) as Stream;
        const metadata = stream.topicOptions?.metadataSize ? sample.metadata : undefined;
        const publishedNs = sample.timestampNs || undefined;
        return { stream, bytes: sample.bytes, sequence: sample.ordinal, metadata, publishedNs };
      },
      release() {
        sample?.release();
        sample = undefined;
      },
      ready: (signal) => samples.ready({ signal }),
      close: () => subscriber.close(),
      [Symbol.dispose]: () => subscriber.close(),
    };
  },

  join: ({ name }, location) => join(name, location),

  create({ name, options }, location) {
    const create = (): Sink => {
      using undo = new DisposableStack();
      const bus = undo.use(crossbar.bus(name, { ...pick(options, OPTIONS), ...location }));
      const sink = sinkOf(name, location, bus.publisher(), () => bus.close());
      undo.move();
      return sink;
    };
    return orAsItIs(create, () => join(name, location));
  },
};
