import { dlopen } from "bun:ffi";
import { rmSync, statSync } from "node:fs";
import { join } from "node:path";
import { Message, spinningRoundTrip } from "./photon.ts";
import { duel, type Stage, type Variant } from "./support/duel.ts";
import { atMost, type Benchmarks, check } from "./support/figures.ts";
import { compile } from "./support/floor.ts";

const INCLUDE = join(import.meta.dir, "../include");

/** `compile` looks at the source's age alone, and most of this code is in the header. */
function buildEcho(): string {
  const build = (): string => compile(join(import.meta.dir, "client/echo.c"), ["-shared", "-fPIC", `-I${INCLUDE}`]);
  const library = build();
  if (statSync(library).mtimeMs < statSync(join(INCLUDE, "shmbus_photon.h")).mtimeMs) rmSync(library);
  return build();
}

/** Side 0 is the same Bun loop as in the baseline. Side 1 answers from C, through shmbus_photon.h alone. */
function answeredByC(stage: Stage<string>): Variant {
  if (stage.side === 0) return spinningRoundTrip(stage, "c");
  const { echo_open, echo_run } = dlopen(stage.args, {
    echo_open: { args: ["cstring", "cstring", "cstring"], returns: "i32" },
    echo_run: { args: ["i32"], returns: "i32" },
  }).symbols;
  const text = (value: string): Buffer => Buffer.from(`${value}\0`);
  check(echo_open(text("c-1"), text("c-0"), text(Message.id)) === 0, "joining from C");
  stage.meet();
  return { count: 5000, run: (count) => check(echo_run(count) === 0, "the echo in C") };
}

export const roundTrip = (stage: Stage<string>) => ({ bun: spinningRoundTrip(stage, "bun"), c: answeredByC(stage) });

export const benchmarks: Benchmarks = {
  async "client/round-trip"() {
    const { bun, c } = await duel(import.meta.path, roundTrip, { args: buildEcho(), rounds: 100 });
    return [atMost("photon round trip between Bun and C, spinning", c.ns, "Bun and Bun", bun.ns, 1)];
  },
};
