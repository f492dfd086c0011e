// MulticastBuffer for the shared suite.
import { f64, rings, u32 } from "../../src/index.ts";
import { polling } from "./polling.ts";

export function sender(name, options) {
  const buffer = new rings.MulticastBuffer(name, u32, 16384, 1, options);
  return { send: () => buffer.publish(1), close: () => buffer.close() };
}

export function receiver(name, options) {
  const buffer = new rings.MulticastBuffer(name, u32, 16384, 1, options);
  return { receive: (wait) => polling(() => buffer.consume(0), wait), close: () => buffer.close() };
}

export const other = (name, options) => new rings.MulticastBuffer(name, f64, 8, 2, options);
export const huge = (name, options) => new rings.MulticastBuffer(name, u32, 65536, 1, options);
