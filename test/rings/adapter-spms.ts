// SpmsRing for the shared suite.
import { f64, rings, u32 } from "../../src/index.ts";
import { polling } from "./polling.ts";

export function sender(name, options) {
  const ring = new rings.SpmsRing(name, u32, 1024, options);
  return { send: () => ring.publish(1), close: () => ring.close() };
}

export function receiver(name, options) {
  const ring = new rings.SpmsRing(name, u32, 1024, options);
  const token = ring.subscribe();
  return { receive: (wait) => polling(() => ring.readNext(token), wait), close: () => ring.close() };
}

export const other = (name, options) => new rings.SpmsRing(name, f64, 8, options);
export const huge = (name, options) => new rings.SpmsRing(name, u32, 65536, options);
