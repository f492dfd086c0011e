import { describe, expect, test } from "bun:test";
import { join } from "node:path";
import { symbols } from "../../ffi/symbols.ts";
import { EMULATED, HAS_ZIG, make, PATIENCE_MS, run, scratch } from "../packaging/project.ts";
import { BUN, ROOT, sandbox } from "../support/sandbox.ts";

const box = sandbox();
const folder = scratch();
const exported = Object.keys(symbols).map((name) => `shmbus_${name.replace(/[A-Z]/g, "_$&").toLowerCase()}`);

describe.skipIf(EMULATED || !Bun.which("musl-gcc"))("on musl (needs musl-tools)", () => {
  async function exercise(library) {
    const program = join(folder(), "exercise");
    await run(["musl-gcc", "-Wall", "-Wextra", "-Werror", "-o", program, join(import.meta.dir, "exercise.c")], ROOT);
    expect(await run([program, library, ...exported], box.dir)).toBe("all hold");
  }

  test("the library builds without a warning, and its helpers work", async () => {
    const library = join(folder(), "library.so");
    const sources = [...new Bun.Glob("c/*.c").scanSync(ROOT)];
    await run(
      ["musl-gcc", "-std=c11", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC", "-o", library, ...sources],
      ROOT,
    );
    await exercise(library);
  });

  test.skipIf(!HAS_ZIG)(
    "so do those of the tarball's library (needs zig)",
    async () => {
      const library = `build/platforms/linux-${process.arch}-musl.so`;
      await make(library);
      await exercise(join(ROOT, library));
    },
    PATIENCE_MS,
  );
});

test.skipIf(EMULATED || !HAS_ZIG).each([
  ["darwin", "aarch64-macos"],
  ["linux", "aarch64-linux-musl"],
])("the errno table agrees with the headers of %s (needs zig)", async (platform, target) => {
  const code = `Object.defineProperty(process, "platform", { value: "${platform}" });
    console.log(JSON.stringify((await import("./ffi/errno.ts")).Errno));`;
  const table = Object.entries(JSON.parse(await run([...BUN, "-e", code], ROOT)));
  const checks = table.map(([name, value]) => `_Static_assert(${name} == ${-value}, "${name}");\n`);
  await run(
    ["zig", "cc", "-target", target, "-c", "errno.c"],
    folder({ "errno.c": `#include <errno.h>\n${checks.join("")}` }),
  );
});
