import { join } from "node:path";

const ROOT = join(import.meta.dir, "../..");
const PREFIX = process.env.SHMBUS_TEST_PREFIX;

/** What tsc prints, which is nothing when all is well. Under an emulator it runs on the host's Bun. */
export async function tsc(...args) {
  const command = [PREFIX ? "bun" : process.execPath, join(ROOT, "node_modules/typescript/bin/tsc"), ...args];
  const child = Bun.spawn(command, { cwd: ROOT, stderr: "pipe" });
  const [output, errors, status] = await Promise.all([child.stdout.text(), child.stderr.text(), child.exited]);
  return output + errors || (status === 0 ? "" : `tsc ended with ${status}`);
}
