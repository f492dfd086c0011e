// A process or Worker of the soak. It runs until it is killed, and exits by itself only when a check fails.
import { usage } from "../support/usage.ts";
import { Checker, openTally } from "./checker.ts";
import { lanes } from "./lanes.ts";

const { dir, tallyPath, jobs } = JSON.parse(process.argv.at(-1));
const tally = openTally(tallyPath);
const say = (value) => (Bun.isMainThread ? console.log(JSON.stringify(value)) : postMessage(value));

async function write(step, id) {
  for (let n = 1; ; ) {
    const result = step(n);
    const accepted = typeof result === "number" ? result : await result;
    n += accepted;
    tally.accepted[id] = n - 1;
    if (accepted === 0) Bun.sleepSync(1);
  }
}

async function read({ poll, waitable }) {
  for (let turn = 1; ; turn++) {
    if (poll() === 0) await (waitable?.ready() ?? Bun.sleep(2));
    else if (turn % 64 === 0) await new Promise(setImmediate);
  }
}

function start({ lane: name, role, id }) {
  const lane = lanes[name];
  const handle = lane.open(dir);
  const run =
    role === "writer"
      ? write.bind(null, lane.writer(handle, id), id)
      : read.bind(null, lane.reader(handle, new Checker(lane, tally, id, role === "main")));
  return () => run().catch((error) => fail(name, error));
}

function fail(what, error) {
  console.error(what, error);
  process.exit(1);
}

const runs = jobs.map(start);
say("ready");
for (const run of runs) run();
process.on("SIGUSR2", () => say({ ...usage(dir), rss: process.memoryUsage.rss() }));
setInterval(() => {}, 1000);
