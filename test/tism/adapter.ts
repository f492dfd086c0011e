// tism for the shared suites.
import { blob, f64, tism, u32 } from "../../src/index.ts";

export function sender(name, options) {
  const owner = tism.create(name, u32, 0, options);
  return { send: () => owner.write(1), close: () => owner.close() };
}

export function receiver(name, options) {
  const reader = tism.open(name, u32, options);
  reader.read();
  return { receive: (wait) => reader.changed(wait), close: () => reader.close() };
}

/** One becomes the owner, and the others its readers. */
export function racer(name, options) {
  try {
    return sender(name, options);
  } catch (error) {
    if (error.code !== "IN_USE") throw error;
  }
  for (; ; Bun.sleepSync(1)) {
    try {
      return receiver(name, options);
    } catch (error) {
      if (error.code !== "NOT_FOUND") throw error;
    }
  }
}

export const other = (name, options) => tism.create(name, f64, 0, options);
export const huge = (name, options) => tism.create(name, blob(1 << 20), new Uint8Array(0), options);
export const fileName = (name) => name;
