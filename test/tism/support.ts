import { mkdirSync, renameSync, statSync } from "node:fs";
import { join } from "node:path";
import { ROOT } from "../support/sandbox.ts";

let built;

function peerProgram() {
  const [source, output] = [join(import.meta.dir, "peer.c"), join(ROOT, "build/tism-peer")];
  if ((statSync(output, { throwIfNoEntry: false })?.mtimeMs ?? 0) > statSync(source).mtimeMs) return output;
  mkdirSync(join(ROOT, "build"), { recursive: true });
  const draft = `${output}.${process.pid}`;
  const result = Bun.spawnSync(["cc", "-O2", "-Wall", "-Wextra", "-Werror", "-pthread", "-o", draft, source, "-lrt"]);
  if (!result.success) throw new Error(`cannot compile ${source}: ${result.stderr}`);
  renameSync(draft, output);
  return output;
}

/** A native program on the cell "x" of the sandbox. `ask` runs one command of peer.c. */
export function nativePeer(box, target = `${box.dir}/x`) {
  built ??= peerProgram();
  const child = box.command([built, target]);
  const ask = (command) => {
    child.tell(command);
    return child.next();
  };
  return Object.assign(child, { ask });
}

export async function nativeOwner(box, size = 16, value = 1) {
  const peer = nativePeer(box);
  await peer.ask(`create ${size} ${value}`);
  return peer;
}

export async function nativeReader(box) {
  const peer = nativePeer(box);
  const answer = await peer.ask("open");
  if (answer !== "open") throw new Error(`the native reader found the cell ${answer}`);
  return peer;
}
