import { expect, test } from "bun:test";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import * as fc from "fast-check";
import { cases, seed } from "./arbitrary.ts";

test(`random structs have the C compiler's size, alignment and bytes (seed ${seed})`, async () => {
  const samples = await fc.sample(cases, { seed, numRuns: 150 });
  const blocks = samples.map(
    ([sample, value]) => `{ static ${sample.declare("v")}; ${sample.assign("v", value)}
      dump(&v, sizeof v, _Alignof(__typeof__(v))); }`,
  );
  const program = `#include <stdbool.h>\n#include <stdint.h>\n#include <stdio.h>
    static void dump(const void *value, size_t size, size_t align) {
      printf("%zu %zu ", size, align);
      for (size_t i = 0; i < size; i++) printf("%02x", ((const unsigned char *)value)[i]);
      puts("");
    }
    int main(void) { ${blocks.join("\n")} }`;
  const dir = mkdtempSync(join(tmpdir(), "shmbus-layout-"));
  try {
    const binary = join(dir, "layout");
    const build = Bun.spawnSync(["cc", "-w", "-x", "c", "-o", binary, "-"], { stdin: Buffer.from(program) });
    expect(build.stderr.toString()).toBe("");
    const lines = Bun.spawnSync([binary]).stdout.toString().trim().split("\n");
    expect(lines).toEqual(
      samples.map(([{ type }, value]) => `${type.size} ${type.align} ${type.encode(value).toHex()}`),
    );
  } finally {
    rmSync(dir, { recursive: true });
  }
});
