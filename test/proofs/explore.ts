// bun explore.ts SCENARIO FIRST_SEED COUNT, with SHMBUS_LIB naming the test build. Prints one line of JSON.
import { writeSync } from "node:fs";
import { explore } from "../support/scheduler.ts";

const [name, firstSeed, count] = process.argv.slice(2);
const report = await explore(`${import.meta.dir}/scenarios/index.ts`, name, Number(firstSeed), Number(count));
writeSync(1, `${JSON.stringify(report)}\n`);
// The Workers wait inside C, where nothing can end them, and exit handlers would wait for their locks.
process.kill(process.pid, "SIGKILL");
