// Writes the files in v1/, which every later release must keep reading: bun test/stored/make.ts [--force]
//
//     closed/, killed/   each region of contents.ts, as a clean close and as SIGKILL leave it
//     recording.mcap.gz  what `shmbus record` wrote
//     platform.txt       where the tism files apply: they start with the C library's own lock
import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { photon } from "../../src/index.ts";
import { BUN, ROOT } from "../support/sandbox.ts";
import { CONTENTS, fileNameOf, fillAll, Reading, reading, span } from "./contents.ts";
import { FIXTURES, PLATFORM } from "./fixtures.ts";

const pack = (path) => Bun.gzipSync(readFileSync(path), { level: 9 });

async function hears(stream, words) {
  let heard = "";
  for await (const piece of stream.values({ preventCancel: true })) {
    heard += Buffer.from(piece);
    if (heard.includes(words)) return;
  }
  throw new Error(`a child ended before it said "${words}": ${heard}`);
}

async function regions(ending, dir) {
  mkdirSync(dir);
  const child = Bun.spawn([...BUN, import.meta.path, "--fill", dir], { stdin: "pipe" });
  await hears(child.stdout, "filled");
  if (ending === "killed") child.kill("SIGKILL");
  else child.stdin.end();
  if ((await child.exited) !== 0 && ending === "closed") throw new Error("the regions were not closed");
  return Object.keys(CONTENTS).map((name) => [`${ending}/${name}.gz`, pack(join(dir, fileNameOf(name)))]);
}

async function recording(dir) {
  using channel = photon.channel("readings", Reading, { dir, capacity: 32, bounded: true });
  const publisher = channel.publisher();
  const path = join(dir, "recording.mcap");
  const command = [...BUN, join(ROOT, "src/cli/main.ts"), "record", "readings", "--lossless", "-o", path];
  const recorder = Bun.spawn(command, { env: { ...process.env, SHMBUS_DIR: dir }, stderr: "pipe" });
  await hears(recorder.stderr, "Recording");
  publisher.publishBatch(span(1, 20).map(reading));
  publisher.end();
  if ((await recorder.exited) !== 0) throw new Error("shmbus record failed");
  return ["recording.mcap.gz", pack(path)];
}

const [option, fillDir] = process.argv.slice(2);
if (option === "--fill") {
  const handles = fillAll(fillDir);
  console.log("filled");
  await Bun.stdin.text();
  for (const handle of handles) handle.close();
} else if (existsSync(FIXTURES) && option !== "--force") {
  console.error(`${FIXTURES} exists, and stands for data that users have stored; pass --force to replace it`);
  process.exitCode = 1;
} else {
  const dir = mkdtempSync(join(tmpdir(), "shmbus-stored-"));
  try {
    const files = [
      ...(await regions("closed", join(dir, "closed"))),
      ...(await regions("killed", join(dir, "killed"))),
      await recording(dir),
      ["platform.txt", `${PLATFORM}\n`],
    ];
    for (const ending of ["closed", "killed"]) mkdirSync(join(FIXTURES, ending), { recursive: true });
    for (const [name, bytes] of files) writeFileSync(join(FIXTURES, name), bytes);
  } finally {
    rmSync(dir, { recursive: true });
  }
}
