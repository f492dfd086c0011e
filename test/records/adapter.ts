// records for the shared suite.
import { f64, records, struct, u32 } from "../../src/index.ts";

const Row = struct({ n: u32 });

export function sender(name, options) {
  const stream = records.create(name, Row, 1024, options);
  const source = stream.source();
  return { send: () => source.pushSync({ n: 1 }, { timeoutMs: 0 }), close: () => stream.close() };
}

export function receiver(name, options) {
  const stream = records.create(name, Row, 1024, options);
  const subscription = stream.sink.subscribe();
  return { receive: (wait) => subscription.recv(wait), close: () => stream.close() };
}

export const other = (name, options) => records.create(name, struct({ n: f64 }), 8, options);
export const huge = (name, options) => records.create(name, Row, 32768, options);
