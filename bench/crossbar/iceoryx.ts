// iceoryx as a baseline: its daemon, and one side of iceoryx.cpp as a variant of a duel.
import { existsSync, readdirSync } from "node:fs";
import type { Stage, Variant } from "../support/duel.ts";
import { check } from "../support/figures.ts";
import { compile } from "../support/floor.ts";
import { inFolder } from "../support/solo.ts";

const HEADERS = "/usr/include/iceoryx";
const SMALL_POOL = "[general]\nversion = 1\n[[segment]]\n[[segment.mempool]]\nsize = 128\ncount = 1024\n";

/** Runs `action` with the compiled program while a daemon of its own is up. A string says why that cannot be. */
export async function withIceoryx<T>(action: (program: string) => Promise<T>): Promise<T | string> {
  if (!existsSync(HEADERS) || Bun.which("iox-roudi") === null || Bun.which("c++") === null) {
    return "needs c++ and Debian's iceoryx and libiceoryx-posh-dev";
  }
  const libraries = ["posh", "hoofs", "platform"].map((name) => `-liceoryx_${name}`);
  const flags = ["-std=c++17", "-isystem", `${HEADERS}/${readdirSync(HEADERS)[0]}`, "-pthread", ...libraries];
  const program = compile(`${import.meta.dir}/iceoryx.cpp`, flags, "c++");
  return inFolder(async (dir) => {
    await Bun.write(`${dir}/roudi.toml`, SMALL_POOL);
    const daemon = Bun.spawn(["iox-roudi", "--config-file", `${dir}/roudi.toml`], { stderr: "ignore" });
    try {
      let said = "";
      for await (const chunk of daemon.stdout.values({ preventCancel: true })) {
        said += Buffer.from(chunk).toString();
        if (said.includes("ready for clients")) return await action(program);
      }
      return "iox-roudi did not start; a machine can run only one";
    } finally {
      daemon.kill();
      await daemon.exited;
    }
  });
}

export function iceoryxRoundTrip({ side }: Stage<unknown>, program: string): Variant {
  const child = Bun.spawn([program, String(side)], { stdin: "pipe", stderr: "inherit" });
  const output = child.stdout.getReader();
  const run = async (count: number, samples: number[]): Promise<void> => {
    child.stdin.write(`${count}\n`);
    child.stdin.flush();
    const ns = Number(Buffer.from((await output.read()).value ?? []).toString());
    check(ns > 0, "iceoryx");
    samples.push(ns / count);
  };
  return { count: 3000, run };
}
