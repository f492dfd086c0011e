// Two programs and two bridges against the same two programs on bare NATS, through one server on loopback.
import { mkdirSync } from "node:fs";
import { NATS_SERVER, NatsServer } from "../test/bridge/server.ts";
import type { Job, Outcome } from "./bridge/program.ts";
import { atMost, type Benchmarks, type Figure, faster, rate, short } from "./support/figures.ts";
import { inFolder } from "./support/solo.ts";

type Load = Pick<Job, "reliable" | "size" | "depth" | "count" | "rounds">;

const MAIN = `${import.meta.dir}/../src/cli/main.ts`;

function run(load: Load): Promise<Outcome> {
  return inFolder(async (dir) => {
    const server = new NatsServer();
    const bridges: Bun.Subprocess[] = [];
    try {
      const { url } = await server.start();
      const ringDepth = Math.max(load.depth, 64);
      const config = JSON.stringify({ ringDepth, blockCount: 4 * ringDepth, blockSize: load.size });
      for (const node of ["0", "1"]) {
        mkdirSync(`${dir}/${node}`);
        const words = ["--region", "bench", "--servers", url, "--node", node, "--config", config];
        const command = [process.execPath, MAIN, "bridge", ...words, "--dir", `${dir}/${node}`];
        bridges.push(Bun.spawn(command, { stderr: "ignore" }));
      }
      const job: Job = { ...load, url, dir };
      const command = [process.execPath, `${import.meta.dir}/bridge/program.ts`, "0", JSON.stringify(job)];
      return await Bun.spawn(command, { stderr: "inherit" }).stdout.json();
    } finally {
      for (const bridge of bridges) bridge.kill("SIGKILL");
      await Promise.all([server.remove(), ...bridges.map(({ exited }) => exited)]);
    }
  });
}

const gigabytes = (ns: number): string => `${short(65536 / ns)} GB/s`;

async function measure(reliable: boolean, what: string, load: Omit<Load, "reliable">): Promise<Figure[]> {
  const title = `bridge, ${reliable ? "reliable" : "lossy"}, ${what}`;
  if (NATS_SERVER === null) return [{ measure: title, ours: "needs nats-server" }];
  const { ours, bare } = await run({ ...load, reliable });
  const baseline = reliable ? "bare JetStream" : "bare NATS";
  if (load.depth === 1) return [atMost(title, ours, baseline, bare, 2)];
  return [faster(`${title}, ${load.depth} in flight`, ours, baseline, bare, 0.7, load.size > 64 ? gigabytes : rate)];
}

const small = { size: 64, depth: 1024, rounds: 15 };
const large = { size: 65536, depth: 64, rounds: 15 };
const trip = { size: 64, depth: 1, rounds: 20 };

export const benchmarks: Benchmarks = {
  "bridge/lossy-small": () => measure(false, "64 bytes", { ...small, count: 40_960 }),
  "bridge/lossy-large": () => measure(false, "64 KiB", { ...large, count: 1024 }),
  "bridge/lossy-trip": () => measure(false, "round trip", { ...trip, count: 400 }),
  "bridge/reliable-small": () => measure(true, "64 bytes", { ...small, count: 8192 }),
  "bridge/reliable-large": () => measure(true, "64 KiB", { ...large, count: 384 }),
  "bridge/reliable-trip": () => measure(true, "round trip", { ...trip, count: 150 }),
};
