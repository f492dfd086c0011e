import { type Location, photon, type StoredType, storeType } from "../../index.ts";
import { warn } from "../terminal.ts";
import { quote } from "../text.ts";
import { type Driver, orAsItIs, pick, type Sink, type Stream, undecoded } from "./driver.ts";

const OPTIONS = ["capacity", "bounded", "watermark", "multiProducer", "maxPublishers", "maxSubscribers"];

function open(name: string, type: StoredType, location: Location): photon.Channel<Uint8Array> {
  return photon.open(name, undecoded(type), location);
}

function sinkOf(channel: photon.Channel<Uint8Array>): Sink {
  using undo = new DisposableStack();
  const publisher = undo.use(channel).publisher();
  undo.move();
  return {
    outlet: () => ({
      type: storeType(channel.type),
      send: (bytes, signal) => (publisher.tryPublish(bytes) ? undefined : publisher.send(bytes, { signal })),
      waitForSubscribers: (count, signal) => publisher.waitForSubscribers(count, { signal }),
      end: () => publisher.end(),
    }),
    close: () => channel.close(),
    [Symbol.dispose]: () => channel.close(),
  };
}

export const photonDriver: Driver = {
  watch({ name, storedType }, location, { from, lossless, onMissed }) {
    const type = storedType as StoredType;
    using undo = new DisposableStack();
    const channel = undo.use(open(name, type, location));
    const subscriber = channel.subscribe({ from, reliable: lossless, onLag: onMissed });
    undo.move();
    if (lossless && !channel.options.bounded) warn(`${quote(name)} is not bounded, so nothing can hold it back`);
    const stream: Stream = { kind: "photon", name, type, options: pick(channel.options, OPTIONS) };
    return {
      stream,
      get pending() {
        return subscriber.pending;
      },
      take() {
        const bytes = subscriber.tryRecvBytes();
        return bytes && { stream, bytes, sequence: subscriber.sequence };
      },
      ready: (signal) => subscriber.ready({ signal }),
      close: () => channel.close(),
      [Symbol.dispose]: () => channel.close(),
    };
  },

  join: ({ name, storedType }, location) => sinkOf(open(name, storedType as StoredType, location)),

  create({ name, type, options }, location) {
    const create = (): photon.Channel<Uint8Array> =>
      photon.channel(name, undecoded(type), { ...pick(options, OPTIONS), ...location });
    return sinkOf(orAsItIs(create, () => open(name, type, location)));
  },
};
