import { beforeAll, describe, expect, test } from "bun:test";
import {
  appendFileSync,
  chmodSync,
  copyFileSync,
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { basename, dirname, join } from "node:path";
import { stampOfSources } from "../../ffi/stamp.ts";
import { copySources, EMULATED, NO_COMPILER, run, scratch } from "../packaging/project.ts";
import { BUN, sandbox, until } from "../support/sandbox.ts";

const box = sandbox();
const folder = scratch();
const PROBE = `const { loadLibrary, nowNs } = await import("./src/core/system.ts");
  try {
    console.log(loadLibrary(), nowNs() > 0n ? "" : "broken");
  } catch (error) {
    console.log(error.code, error.message);
  }`;
const IS_ROOT = process.geteuid() === 0;
/** Root obeys a folder's mode once it has lost these capabilities. */
const OBEDIENT = IS_ROOT ? ["setpriv", "--bounding-set=-dac_override,-dac_read_search", "--inh-caps=-all"] : [];

describe.skipIf(EMULATED)("finding the library (not under an emulator)", () => {
  /** A copy of the sources, with the library that make built from them. */
  let made, library, tools;
  const probe = (root, env = {}, prefix = []) => run([...prefix, ...BUN, "-e", PROBE], root, env);

  function install() {
    const root = folder();
    for (const name of ["src", "ffi", "c"]) cpSync(join(made, name), join(root, name), { recursive: true });
    return root;
  }

  function withLibrary(root) {
    mkdirSync(join(root, "build"));
    copyFileSync(library, join(root, "build/libshmbus.so"));
    return root;
  }

  /** A compiler that gives the library at once. */
  const quick = (env = {}) => ({ CC: "quick", PATH: `${tools}:${process.env.PATH}`, LIBRARY: library, ...env });

  beforeAll(async () => {
    made = copySources(folder(), ["Makefile", "make", "src", "ffi", "c"]);
    await run(["make", "-s", "CFLAGS=-O0"], made);
    library = join(made, "build/libshmbus.so");
    const output = 'while [ "$1" != -o ]; do shift; done';
    tools = folder({
      quick: `#!/bin/sh\n${output}; cp "$LIBRARY" "$2"\n`,
      endless: `#!/bin/sh\n${output}; head -c 1000 "$LIBRARY" > "$2"; : > started; while kill -0 $PPID; do sleep 0.05; done\n`,
    });
    for (const name of readdirSync(tools)) chmodSync(join(tools, name), 0o755);
  });

  test("make's library is used as it is", async () => {
    expect(await probe(made, NO_COMPILER)).toBe(library);
  });

  test("a change to the C is noticed, built, and takes the older build's place", async () => {
    const root = install();
    const first = await probe(root, quick());
    copyFileSync(library, join(root, "build/libshmbus.so"));
    appendFileSync(join(root, "c/shmbus.h"), "/* changed */\n");
    expect(await probe(root, NO_COMPILER)).toMatch(/^UNSUPPORTED .*no C compiler/);
    const second = await probe(root);
    expect([dirname(second), existsSync(first)]).toEqual([join(root, "build"), false]);
    expect(basename(second)).toContain(stampOfSources(root));
  });

  test("C that does not compile is an error, and the stale library is not used", async () => {
    const root = withLibrary(install());
    writeFileSync(join(root, "c/a.c"), "#error half done\n");
    const env = { CC: "cc -fsyntax-only" };
    expect(await probe(root, env)).toMatch(/^UNSUPPORTED .*could not build.*half done/s);
  });

  test("a damaged library is built again", async () => {
    const root = install();
    const path = await probe(root, quick());
    writeFileSync(path, "not a library");
    expect(await probe(root, quick())).toBe(path);
  });

  test("a process that is killed as it builds holds nobody up", async () => {
    const root = install();
    const victim = box.command([...BUN, "--cwd", root, "-e", PROBE], quick({ CC: "endless", SHMBUS_LIB: "" }));
    await until(() => existsSync(join(root, "started")));
    const successor = probe(root, quick());
    await victim.kill();
    expect(dirname(await successor)).toBe(join(root, "build"));
  });

  test("CC that names nothing is not passed over", async () => {
    expect(await probe(install(), { CC: "no-such-cc" })).toMatch(/^UNSUPPORTED .*no-such-cc, which CC names/);
  });

  describe.skipIf(IS_ROOT && !Bun.which("setpriv"))("from a read-only folder (root needs setpriv)", () => {
    let root;
    const obedient = (env) => probe(root, quick({ XDG_CACHE_HOME: "", ...env }), OBEDIENT);
    const cacheIn = (temporary) => join(temporary, `shmbus-cache-${process.geteuid()}`);
    beforeAll(() => {
      root = install();
      chmodSync(root, 0o555);
    });

    test("it goes to a private cache, and is found there again", async () => {
      const HOME = folder();
      const path = await obedient({ HOME });
      expect(dirname(path)).toBe(join(HOME, process.platform === "darwin" ? "Library/Caches" : ".cache", "shmbus"));
      expect(statSync(dirname(path)).mode & 0o777).toBe(0o700);
      expect(await obedient({ HOME, CC: "no-such-cc" })).toBe(path);
    });

    test("with no home it goes to the temporary folder", async () => {
      const TMPDIR = folder();
      expect(dirname(await obedient({ HOME: join(TMPDIR, "none"), TMPDIR }))).toBe(cacheIn(TMPDIR));
    });

    test("a cache that others can write to, or that is a symlink, is refused", async () => {
      const [XDG_CACHE_HOME, TMPDIR] = [folder(), folder()];
      const shared = dirname(await obedient({ XDG_CACHE_HOME }));
      chmodSync(shared, 0o777);
      symlinkSync(folder(), cacheIn(TMPDIR));
      expect(await obedient({ XDG_CACHE_HOME, TMPDIR })).toMatch(
        /^UNSUPPORTED .*not private.*not private.*XDG_CACHE_HOME/,
      );
    });
  });

  describe("SHMBUS_LIB", () => {
    test("is used instead, also by a relative path", async () => {
      const root = install();
      copyFileSync(library, join(root, "mine.so"));
      expect(await probe(root, { SHMBUS_LIB: "mine.so" })).toBe(join(root, "mine.so"));
      expect(existsSync(join(root, "build"))).toBe(false);
    });

    test("is refused when missing, foreign or stale", async () => {
      const root = withLibrary(install());
      expect(await probe(root, { SHMBUS_LIB: "/no/such.so" })).toMatch(
        /^UNSUPPORTED .*"\/no\/such.so", which is missing/,
      );
      expect(await probe(root, { SHMBUS_LIB: "c/shmbus.h" })).toMatch(/^UNSUPPORTED .*cannot be loaded/);
      appendFileSync(join(root, "c/version.c"), "\n");
      expect(await probe(root, { SHMBUS_LIB: library })).toMatch(/^UNSUPPORTED .*is stale.*"make"/);
    });
  });
});
