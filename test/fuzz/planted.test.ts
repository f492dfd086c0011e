// The fuzzer can fail: in a copy of the source that lacks one bounds check, it finds the fault, and its seed replays.
import { expect, test } from "bun:test";
import { symlinkSync } from "node:fs";
import { join } from "node:path";
import { applyPatch, workFolders } from "../proofs/support.ts";
import { ROOT, sandbox } from "../support/sandbox.ts";
import { campaign } from "./campaign.ts";

const box = sandbox();
const copyOf = workFolders();

test("a missing check of a count of slots is found", async () => {
  const root = copyOf("src", "ffi", "c", "test/fuzz", "package.json");
  symlinkSync(join(ROOT, "build"), join(root, "build"));
  const checked = "Math.min(c.load32(this.usedWord) >>> 0, this.capacity)";
  applyPatch(root, ["src/core/region/roster.ts", checked, "c.load32(this.usedWord) >>> 0"]);

  const [fault] = (await campaign(box, "spms-ring", 1, 2000, { root, maxFaults: 1 })).faults;
  expect(fault).toMatch(/^(crash|hang|huge allocation|RangeError)/);
  const seed = Number(/SEED=(\d+)/.exec(fault)[1]);
  expect((await campaign(box, "spms-ring", seed, 1, { root })).faults).toHaveLength(1);
  expect((await campaign(box, "spms-ring", seed, 1)).faults).toEqual([]);
});
