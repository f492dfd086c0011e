// Runs variants of one exchange between two pinned processes, taking turns in short batches.
import { pinToCore } from "../../src/index.ts";
import { floor, now, openFloor } from "./floor.ts";
import { inFolder } from "./solo.ts";

/** Bun's IPC channel between the two sides; side 0 is the parent. */
export interface Ipc {
  send(message: unknown): void;
  onMessage: (message: unknown) => void;
}

export interface Stage<Args = undefined> {
  /** Side 0 keeps the time, so it is the one that pings, or that receives a stream. */
  readonly side: 0 | 1;
  /** Private, and also set as SHMBUS_DIR. */
  readonly dir: string;
  readonly args: Args;
  readonly ipc: Ipc;
  /** Blocks until the other side has called it too. */
  meet(): void;
}

export interface Variant {
  /** Operations in a batch; aim at a few milliseconds. */
  readonly count: number;
  /** This side's half of a batch. To time single operations instead, side 0 pushes nanoseconds to `samples`. */
  run(count: number, samples: number[]): unknown;
}

export type Scene<Args, Name extends string> = (
  stage: Stage<Args>,
) => Record<Name, Variant> | Promise<Record<Name, Variant>>;

export interface Outcome {
  /** Nanoseconds per operation, round by round; the round's median sample if there are samples. */
  readonly ns: number[];
  readonly samples: number[];
  /** Nanoseconds of side 0's CPU time per operation, round by round. */
  readonly cpuNs: number[];
}

interface Job {
  readonly file: string;
  readonly scene: string;
  readonly dir: string;
  readonly args: unknown;
  readonly rounds: number;
  readonly warmUp: number;
}

/** `scene` is a function that `file` exports under its own name. It runs on both sides, to set up the variants. */
export function duel<Args, Name extends string>(
  file: string,
  scene: Scene<Args, Name>,
  { args, rounds = 40, warmUp = 10 }: { args?: Args; rounds?: number; warmUp?: number } = {},
): Promise<Record<Name, Outcome>> {
  return inFolder(async (dir) => {
    const job: Job = { file, scene: scene.name, dir, args, rounds, warmUp };
    const command = [process.execPath, import.meta.path, "0", JSON.stringify(job)];
    const child = Bun.spawn(command, {
      stdout: "inherit",
      stderr: "inherit",
      env: { ...process.env, SHMBUS_DIR: dir },
    });
    if ((await child.exited) !== 0) throw new Error(`the scene ${scene.name} failed`);
    return Bun.file(`${dir}/outcome.json`).json();
  });
}

/** Where pinning is possible. */
export function pin(core: number): void {
  if (process.platform === "linux") pinToCore(core % navigator.hardwareConcurrency);
}

async function play(side: 0 | 1, job: Job): Promise<void> {
  const ipc: Ipc = { send: (message) => (peer ?? process).send?.(message), onMessage: () => {} };
  const command = [process.execPath, import.meta.path, "1", JSON.stringify(job)];
  const peer =
    side === 0
      ? Bun.spawn(command, { stdout: "inherit", stderr: "inherit", ipc: (message) => ipc.onMessage(message) })
      : undefined;
  if (side === 1) process.on("message", (message) => ipc.onMessage(message));
  // A side that fails takes the other along, which may be spinning in C.
  process.on("exit", (code) => code !== 0 && process.kill(peer?.pid ?? process.ppid, "SIGKILL"));

  openFloor(job.dir, side);
  const scene: Scene<unknown, string> = (await import(job.file))[job.scene];
  const variants = Object.entries(await scene({ side, dir: job.dir, args: job.args, ipc, meet: floor.floor_meet }));
  const outcomes = Object.fromEntries(
    variants.map(([name]): [string, Outcome] => [name, { ns: [], samples: [], cpuNs: [] }]),
  );
  for (let round = -job.warmUp; round < job.rounds; round++) {
    // Pinned late, because the compiler's threads inherit the core of the thread that starts them.
    if (round === -(job.warmUp >> 1)) pin(side);
    for (const [name, { count, run }] of variants) {
      const samples: number[] = [];
      floor.floor_meet();
      const cpu = process.cpuUsage();
      const start = now();
      await run(count, samples);
      const each = (now() - start) / count;
      const { user, system } = process.cpuUsage(cpu);
      const outcome = outcomes[name] as Outcome;
      if (round < 0) continue;
      for (const sample of samples) outcome.samples.push(sample);
      outcome.ns.push(samples.length > 0 ? (samples.sort((a, b) => a - b)[samples.length >> 1] as number) : each);
      outcome.cpuNs.push(((user + system) * 1e3) / count);
    }
  }
  floor.floor_meet();
  if (side === 0) await Bun.write(`${job.dir}/outcome.json`, JSON.stringify(outcomes));
  await peer?.exited;
  process.exit(0);
}

// Not awaited, because the scene's file imports this one.
if (import.meta.main) void play(Number(process.argv[2]) as 0 | 1, JSON.parse(process.argv[3] as string));
