import { dlopen } from "bun:ffi";
import { heapStats } from "bun:jsc";
import { blob, f64, struct, tism } from "../src/index.ts";
import { duel, type Stage } from "./support/duel.ts";
import { atMost, type Benchmarks, check, faster, median, time } from "./support/figures.ts";
import { compile } from "./support/floor.ts";
import { inFolder, interleave } from "./support/solo.ts";

const State = struct({ a: f64, b: f64, c: f64 });
const state = () => ({ a: 0.5, b: 0.5, c: 0.5 });

/** See tism/native.c. */
function openNative(dir: string, creates: boolean) {
  const { symbols } = dlopen(compile(`${import.meta.dir}/tism/native.c`, ["-shared", "-fPIC", "-pthread"]), {
    native_open: { args: ["cstring", "i32"], returns: "i32" },
    native_write_and_read: { args: ["i32"], returns: "i32" },
    native_write: { args: ["i32", "f64"] },
    native_read_until: { args: ["f64"], returns: "i32" },
  });
  check(symbols.native_open(Buffer.from(`${dir}/native\0`), Number(creates)) === 0, "the native segment");
  return symbols;
}

/** Each batch ends with a value that the reader waits for. */
function batches(count: number, run: (count: number, last: number) => void) {
  let last = 0.5;
  return {
    count,
    run: (): void => {
      last += count;
      run(count, last);
    },
  };
}

export function contended({ side, dir, meet }: Stage) {
  if (side === 0) {
    const native = openNative(dir, true);
    const value = state();
    const owner = tism.create("state", State, value);
    meet();
    const write = (count: number, last: number): void => {
      for (let left = count - 1; left >= 0; left--) {
        value.a = value.c = last - left;
        owner.write(value);
      }
    };
    return { ours: batches(50_000, write), native: batches(10_000, native.native_write) };
  }
  meet();
  const native = openNative(dir, false);
  const reader = tism.open("state", State);
  const read = (_: number, last: number): void => {
    for (let a = 0; a !== last; ) {
      const value = reader.read();
      check(value.a === value.c, "a whole value");
      a = value.a;
    }
  };
  return {
    ours: batches(50_000, read),
    native: batches(10_000, (_, last) => check(native.native_read_until(last) === 0, "a whole native value")),
  };
}

export const benchmarks: Benchmarks = {
  "tism/one-thread": () =>
    inFolder(async (dir) => {
      const { native_write_and_read } = openNative(dir, true);
      const value = state();
      const [owner, reader] = [tism.create("state", State, value, { dir }), tism.open("state", State, { dir })];
      const { ours, native } = await interleave({
        ours(count) {
          for (let i = 0; i < count; i++) {
            value.c = i + 0.5;
            owner.write(value);
            const { a, b, c } = reader.read();
            check(a === value.a && b === value.b && c === value.c, "the value");
          }
        },
        native: (count) => check(native_write_and_read(count) === 0, "the native value"),
      });
      return [atMost("tism write + read of 24 bytes, one thread", ours, "C rwlock", native, 1.25)];
    }),
  async "tism/contended"() {
    const { ours, native } = await duel(import.meta.path, contended, { rounds: 60, warmUp: 20 });
    return [faster("tism writes while another process reads flat out", ours.ns, "C rwlock", native.ns, 3)];
  },
  "tism/read-into": () =>
    inFolder(async (dir) => {
      const size = 1 << 20;
      const [source, target] = [new Uint8Array(size).fill(7), new Uint8Array(size)];
      tism.create("large", blob(size), source, { dir });
      const reader = tism.open("large", undefined, { dir });
      const copying = (copy: () => void) => (count: number) => {
        for (let i = 0; i < count; i++) {
          target[size - 1] = 0;
          copy();
          check(target[size - 1] === 7, "the copy");
        }
      };
      const loops = { ours: copying(() => reader.readInto(target)), set: copying(() => target.set(source)) };
      const { ours, set } = await interleave(loops, { count: 10 });
      return [atMost("tism readInto of 1 MiB", ours, "target.set(source)", set, 1.3)];
    }),
  "tism/has-changed": () =>
    inFolder(async (dir) => {
      tism.create("state", State, state(), { dir });
      const reader = tism.open("state", State, { dir });
      reader.read();
      const poll = (count: number): void => {
        for (let i = 0; i < count; i++) check(!reader.hasChanged(), "no change");
      };
      const { ours } = await interleave({ ours: poll });
      const calls = 20_000;
      Bun.gc(true);
      const before = heapStats().objectCount;
      poll(calls);
      const each = Math.max(0, Math.round((heapStats().objectCount - before) / calls));
      const verdict = { result: `${each} objects a call`, target: "no allocation", met: each === 0 };
      return [{ measure: "tism hasChanged", ours: time(median(ours)), ...verdict }];
    }),
};
