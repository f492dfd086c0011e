import { expect, test } from "bun:test";
import { sandbox, scaled } from "../support/sandbox.ts";
import { scenarios } from "./scenarios/index.ts";
import { explore, PATIENCE_MS } from "./support.ts";

const box = sandbox();
const SEED = Number(process.env.SEED ?? 1);
const SEEDS = Number(process.env.SEEDS ?? scaled(60, 3000));

function explain({ name, last: { seed, dead, error, history } }): string {
  const events = history.map(({ actor, what, value }) => `  ${actor} ${what} ${JSON.stringify(value) ?? ""}`);
  const death = dead === undefined ? "" : `, with actor ${dead} killed`;
  const replay = `make explore SCENARIO=${name} SEED=${seed} SEEDS=1`;
  return [`${error}`, `under seed ${seed}${death}; replay it with: ${replay}`, ...events].join("\n");
}

for (const name of Object.keys(scenarios)) {
  const explores = async () => {
    const report = await explore(box, name, SEED, SEEDS);
    if (report.last.error !== undefined) throw new Error(explain(report));
    expect(report.runs).toBe(SEEDS);
    if (SEEDS < 50) return;
    expect(report.distinct).toBeGreaterThan(SEEDS / 10);
    expect(report.deaths).toBeGreaterThan(SEEDS / 10);
  };
  test(name, explores, PATIENCE_MS);
}

test.each(["photon/bells", "crossbar/multi-evict"])("a seed replays alone, step for step, in %s", async (name) => {
  const [inSeries, alone] = [await explore(box, name, 1, 12), await explore(box, name, 12, 1)];
  expect(alone.last.steps).toBeGreaterThan(100);
  expect(alone.last).toEqual(inSeries.last);
});
