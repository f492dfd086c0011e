// Kills or pauses a real process before each of the shared writes that it makes.
import { expect } from "bun:test";
import { LONG, until } from "./sandbox.ts";

/** Without `make test-long`, about this many of a protocol's steps are tried; which ones changes with SEED. */
const QUICK_STEPS = 5;
const SEED = Number(process.env.SEED ?? 1);

/**
 * `victim` is spawned with the test build, and brackets the protocol:
 *
 *     trap(args.step, args.signal); …the protocol…; return trap(0);
 *
 * `round({ start })` sets a scene, awaits `start(args)`, and checks the outcome. `start` resolves with the
 * child once it has been killed or has stopped; its `runOn()` lets a stopped one run to its end. The first round
 * is undisturbed, and counts the steps; there `trapped` is false and the child has exited.
 * The sandbox is cleared after each round.
 */
export async function atEachStep(box, signal, victim, round) {
  let total;
  const play = async (step) => {
    let trapped = false;
    const start = async (args = {}) => {
      const child = box.spawn(victim, { ...args, step, signal }, { steps: true });
      let status;
      child.exited.then((value) => {
        status = value;
      });
      await until(() => status !== undefined || (signal === "SIGSTOP" && child.isStopped));
      trapped = status === undefined || status === signal;
      if (!trapped) await child.done();
      if (step === 0) total = await child.next();
      const runOn = async () => {
        if (signal !== "SIGSTOP" || !trapped) return;
        child.resume();
        await child.done();
      };
      return Object.assign(child, { trapped, runOn });
    };
    try {
      await round({ start, step });
    } catch (error) {
      throw new Error(`${signal} before step ${step} of ${total}: ${error.message}`, { cause: error });
    } finally {
      await box.clear();
    }
    return trapped;
  };

  await play(0);
  expect(total).toBeGreaterThan(0);
  const stride = LONG ? 1 : Math.ceil(total / QUICK_STEPS);
  let trapped = 0;
  for (let step = 1 + (SEED % stride); step <= total; step += stride) if (await play(step)) trapped++;
  expect(trapped).toBeGreaterThan(0);
}
