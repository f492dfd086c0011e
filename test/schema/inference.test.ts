import { expect, test } from "bun:test";

test("types are inferred, and misuse does not compile", () => {
  const tsc = Bun.spawnSync([process.execPath, "run", "--bun", "tsc", "-p", import.meta.dir], {
    cwd: `${import.meta.dir}/../..`,
  });
  expect(tsc.stdout.toString()).toBe("");
  expect(tsc.exitCode).toBe(0);
}, 30_000);
