import { expect, test } from "bun:test";
import { LONG, sandbox, scaled } from "../support/sandbox.ts";
import { scenarios } from "./scenarios/index.ts";
import { explore, PATIENCE_MS } from "./support.ts";

const box = sandbox();
const SEED = Number(process.env.SEED ?? 1);
/** Its fault needs a pause within a few steps of a thousand. */
const NARROW = "crossbar/join-against-evict";
const seedsFor = (name: string) => Number(process.env.SEEDS ?? scaled(name === NARROW ? 600 : 60, 3000));

function explain({ name, last: { seed, dead, error, history } }): string {
  const events = history.map(({ actor, what, value }) => `  ${actor} ${what} ${JSON.stringify(value) ?? ""}`);
  const death = dead === undefined ? "" : `, with actor ${dead} killed`;
  const replay = `make explore SCENARIO=${name} SEED=${seed} SEEDS=1`;
  return [`${name}: ${error}`, `under seed ${seed}${death}; replay it with: ${replay}`, ...events].join("\n");
}

// A quick run is mostly start-up, so there an engine's scenarios share their Workers.
const groupOf = (name: string) => (LONG || name === NARROW ? name : name.split("/")[0]);

for (const [group, names] of Map.groupBy(Object.keys(scenarios), groupOf)) {
  const explores = async () => {
    const seeds = seedsFor(group);
    for (const report of await explore(box, names, SEED, seeds)) {
      if (report.last.error !== undefined) throw new Error(explain(report));
      expect(report.runs).toBe(seeds);
      if (seeds < 50) continue;
      expect(report.distinct).toBeGreaterThan(seeds / 10);
      expect(report.deaths).toBeGreaterThan(seeds / 10);
    }
  };
  test(group, explores, PATIENCE_MS);
}

test("a seed replays alone, step for step", async () => {
  const [, inSeries] = await explore(box, ["photon/bells", "crossbar/multi-evict"], 1, 12);
  const [alone] = await explore(box, ["crossbar/multi-evict"], 12, 1);
  expect(alone.last.steps).toBeGreaterThan(100);
  expect(alone.last).toEqual(inSeries.last);
});
