// Runs a range of seeds in watched children, and starts a new child after each fault.
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT, SLOWDOWN } from "../support/sandbox.ts";

/** A case takes some milliseconds. Processor time does not stretch on a loaded machine, so it can be judged sooner. */
const CASE_CPU_MS = 3000 * SLOWDOWN;
const CASE_MS = 15_000 * SLOWDOWN;
const MEMORY_BYTES = 512 * 1024 * 1024;

/** Zeros where there is no /proc. */
function usageOf(pid) {
  try {
    const fields = readFileSync(`/proc/${pid}/stat`, "utf8").split(") ")[1].split(" ");
    const peakKiB = /VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, "utf8"))[1];
    return { cpuMs: 10 * (Number(fields[11]) + Number(fields[12])), peakBytes: 1024 * Number(peakKiB) };
  } catch {
    return { cpuMs: 0, peakBytes: 0 };
  }
}

/** Kills the child if it stays on one seed for too long, or takes too much memory. */
function watch(child, progress) {
  let since = {};
  const timer = setInterval(() => {
    const { cpuMs, peakBytes } = usageOf(child.pid);
    if (since.seed !== progress.seed || since.ms === undefined) since = { seed: progress.seed, cpuMs, ms: 0 };
    since.ms += 50;
    if (peakBytes > MEMORY_BYTES) progress.fault ??= `huge allocation: ${peakBytes} bytes in use`;
    else if (cpuMs - since.cpuMs > CASE_CPU_MS) progress.fault ??= "hang: it spins";
    else if (since.ms > CASE_MS) progress.fault ??= "hang: it sleeps";
    else return;
    child.process.kill("SIGKILL");
  }, 50);
  return () => clearInterval(timer);
}

function summaryOf(trace) {
  const steps = existsSync(trace) ? readFileSync(trace, "utf8").trimEnd().split("\n") : [];
  return [
    ...steps.filter((step) => step.startsWith("DAMAGE")).slice(-8),
    `last steps: ${steps.slice(-3).join(", ")}`,
  ].join("\n");
}

const body = async ({ args, dir, say }) => (await import(args.program)).runCases(args, dir, say);

/** `root` is the copy of the project to fuzz, and `program` a file of it that exports `runCases`. No case starts after `maxMs`. */
export async function campaign(box, kind, first, count, options = {}) {
  const { root = ROOT, program = "case.ts", maxFaults = 5, maxMs = Number.MAX_SAFE_INTEGER / 2 } = options;
  const untilMs = Date.now() + maxMs;
  const outcome = { faults: [], cases: 0, succeeded: 0, corrupt: 0 };
  const trace = join(box.dir, `${kind}.trace`);
  const end = first + count;
  for (let next = first; next < end && outcome.faults.length < maxFaults && Date.now() < untilMs; ) {
    const args = { program: join(root, "test/fuzz", program), kind, first: next, end, untilMs, trace };
    const child = box.spawn(body, args, { flags: ["--no-warnings"], env: { BUN_ENABLE_CRASH_REPORTING: "0" } });
    const progress = {};
    const stopWatching = watch(child, progress);
    try {
      for (let word = await child.nextOrEnd(); word !== undefined; word = await child.nextOrEnd()) {
        if (word.seed !== undefined) progress.seed = word.seed;
        else outcome.cases++;
        outcome.succeeded += word.succeeded ?? 0;
        outcome.corrupt += word.corrupt ?? 0;
        progress.fault ??= word.fault;
      }
    } finally {
      stopWatching();
    }
    const status = await child.exited;
    if (progress.seed === undefined && status === 0) break;
    if (progress.seed === undefined) throw new Error(`the fuzzer did not start: ${child.stderr}`);
    if (status !== 0) progress.fault ??= `crash: ${status}\n${child.stderr.slice(-600)}`;
    if (progress.fault !== undefined) {
      const replay = `replay: make fuzz KIND=${kind} SEED=${progress.seed} SEEDS=1`;
      outcome.faults.push([progress.fault, summaryOf(trace), replay].join("\n"));
    }
    next = progress.seed + 1;
  }
  if (process.env.SEEDS === "1" && existsSync(trace)) console.log(readFileSync(trace, "utf8"));
  return outcome;
}
