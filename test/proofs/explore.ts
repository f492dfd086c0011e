// bun explore.ts SCENARIO,... FIRST_SEED COUNT, with SHMBUS_LIB naming the test build. Prints a line of JSON for each.
import { explore } from "../support/scheduler.ts";

const [names, firstSeed, count] = process.argv.slice(2);
const file = `${import.meta.dir}/scenarios/index.ts`;
for await (const report of explore(file, names.split(","), Number(firstSeed), Number(count))) {
  await Bun.write(Bun.stdout, `${JSON.stringify(report)}\n`);
}
// The Workers wait inside C, where nothing can end them, and exit handlers would wait for their locks.
process.kill(process.pid, "SIGKILL");
