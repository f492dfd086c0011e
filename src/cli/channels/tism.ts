import { blob, type Location, type StoredType, storeType, tism } from "../../index.ts";
import { warn } from "../terminal.ts";
import { quote } from "../text.ts";
import { type Driver, type Sink, type Stream, undecoded } from "./driver.ts";

/** A cell has no way in but to own it, which the first write does. */
function sinkOf(name: string, type: StoredType, options: Location & { persist?: boolean }): Sink {
  const cell = tism.createLazy(name, undecoded(type), options);
  return {
    outlet: () => ({
      type,
      send: (bytes) => void cell.write(bytes),
      waitForSubscribers: async () => warn(`${quote(name)} is a tism cell, whose readers cannot be waited for`),
      end: () => {},
    }),
    close: () => cell.close(),
    [Symbol.dispose]: () => cell.close(),
  };
}

export const tismDriver: Driver = {
  watch({ name }, location, { from, lossless, onMissed }) {
    const cell = tism.open(name, undefined, location);
    if (lossless) warn(`${quote(name)} is a tism cell, whose writer nothing can hold back`);
    let known: { declared: unknown; stream: Stream } | undefined;
    const streamOf = (size: number): Stream => {
      const declared = cell.storedType;
      if (known === undefined || known.declared !== declared || known.stream.type.size !== size) {
        known = { declared, stream: { kind: "tism", name, type: storeType(declared ?? blob(size)), options: {} } };
      }
      return known.stream;
    };
    if (from === "next") cell.tryRead();
    let sequence = from === "next" ? cell.lastRead : undefined;
    return {
      stream: streamOf(cell.dataSize),
      pending: 1,
      take() {
        const bytes = cell.hasChanged() ? cell.tryRead() : undefined;
        if (bytes === undefined) return undefined;
        const missed = cell.lastRead - (sequence ?? Infinity) - 1;
        if (missed > 0) onMissed(missed);
        sequence = cell.lastRead;
        return { stream: streamOf(bytes.length), bytes, sequence };
      },
      ready: (signal) => cell.ready({ signal }),
      close: () => cell.close(),
      [Symbol.dispose]: () => cell.close(),
    };
  },

  join({ name, storedType, details, persist }, location) {
    const type = (storedType as StoredType | undefined) ?? storeType(blob(details.dataSize as number));
    return sinkOf(name, type, { ...location, persist });
  },

  create: ({ name, type }, location) => sinkOf(name, type, location),
};
