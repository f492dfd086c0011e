import { expect, test } from "bun:test";
import { join } from "node:path";
import { BUN, ROOT } from "../support/sandbox.ts";
import { attempt, scratch } from "./project.ts";

const folder = scratch();

test.each([
  ["passes", "", 0, "1 passed, 0 failed"],
  ["a skip", 'test.skip("b", () => {});', 1, "1 passed, 1 failed"],
  ["a failure", 'test("b", () => { throw new Error("no"); });', 1, "1 passed, 1 failed"],
  ["a crash", 'test("b", () => process.exit(0));', 1, "0 passed, 1 failed"],
])("CI's summary of a run with %s", async (_, more, status, last) => {
  const project = folder({ "a.test.ts": `import { test } from "bun:test"; test("a", () => {}); ${more}` });
  const tests = await attempt([...BUN, "test"], project);
  await Bun.write(join(project, "log"), tests.stdout + tests.stderr);
  const summary = await attempt([join(ROOT, "scripts/summarize-tests.sh"), "log", String(tests.status)], project);
  expect([summary.status, summary.stdout.trim().split("\n").at(-1)]).toEqual([status, last]);
});
