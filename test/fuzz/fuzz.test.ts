// Damaged input may give a worded error or wrong data, but never a crash, a hang, a huge allocation or another error.
import { expect, test } from "bun:test";
import { sandbox, scaled } from "../support/sandbox.ts";
import { campaign } from "./campaign.ts";
import { KINDS } from "./kinds/index.ts";

const box = sandbox();

function fuzz(kind, program, usualCount) {
  const [first, count] = [Number(process.env.SEED || 1), Number(process.env.SEEDS || usualCount)];
  test(kind, async () => {
    const { faults, cases, succeeded, corrupt } = await campaign(box, kind, first, count, { program });
    if (faults.length > 0) throw new Error(faults.join("\n\n"));
    expect(cases).toBe(count);
    // Neither harmless damage nor input that is always refused would prove anything.
    if (count >= usualCount) expect(Math.min(succeeded, corrupt)).toBeGreaterThan(0);
  });
}

for (const kind of Object.keys(KINDS)) fuzz(kind, "case.ts", scaled(12, 2000));
for (const kind of ["json-lines", "mcap"]) fuzz(kind, "readers.ts", scaled(300, 50_000));
