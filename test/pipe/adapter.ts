// pipe for the shared suite.
import { pipe } from "../../src/index.ts";

const SIZE = 262144;

export function sender(name, options) {
  const channel = pipe.channel(name, SIZE, options);
  const writer = channel.strongWriter();
  return { send: () => writer.writeSync(Uint8Array.of(1), { timeoutMs: 0 }), close: () => channel.close() };
}

export function receiver(name, options) {
  const channel = pipe.channel(name, SIZE, options);
  const reader = channel.strongReader({ from: "next" });
  return { receive: (wait) => reader.readFrame(wait), close: () => channel.close() };
}

export const other = (name, options) => pipe.channel(name, 64, options);
export const huge = (name, options) => pipe.channel(name, 4 * 1024 * 1024, options);
