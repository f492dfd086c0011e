/** Builds the library at its first use, where none came with the package. */
import { libraryFileName, sourceNames } from "./stamp.ts";
import { BuildError, cacheFolders, type Folder, storeLibrary } from "./store.ts";
import { nodeFs, platformName } from "./system.ts";

const INSTALL_A_COMPILER =
  'install one ("apt install gcc", "dnf install gcc", "apk add gcc musl-dev" or "xcode-select --install"), ' +
  "install shmbus from its tarball, or set SHMBUS_LIB to a library built elsewhere";
const LONGEST_OUTPUT = 2000;

function findCompiler(): string[] {
  const [named, ...flags] = process.env.CC?.split(/\s+/).filter(Boolean) ?? [];
  const names = named === undefined ? ["cc", "gcc", "clang"] : [named];
  const found = names.map((name) => Bun.which(name, { PATH: process.env.PATH ?? "" })).find(Boolean);
  if (found) return [found, ...flags];
  const sought = named === undefined ? "cc, gcc or clang on PATH" : `${named}, which CC names`;
  throw new BuildError(
    `its C library must be built once, and there is no C compiler (${sought}); ${INSTALL_A_COMPILER}`,
  );
}

/** The flags are the Makefile's. */
function compile(root: string, stamp: string, output: string): void {
  const compiler = findCompiler();
  const flags = ["-std=c11", "-fvisibility=hidden", `-DSHMBUS_STAMP="${stamp}"`, "-O2", "-shared", "-fPIC", "-pthread"];
  if (process.platform === "linux") flags.push("-z", "nodelete");
  const sources = sourceNames(root).flatMap((name) => (name.endsWith(".c") ? `${root}/c/${name}` : []));
  const result = Bun.spawnSync([...compiler, ...flags, "-o", output, ...sources], { env: process.env });
  if (result.success) return;
  throw new BuildError(
    `${compiler[0]} could not build its C library; it needs a C compiler with the system's headers: ` +
      `${INSTALL_A_COMPILER}\n${result.stderr.toString().slice(0, LONGEST_OUTPUT)}`,
  );
}

function removeOlderBuilds(folder: string, stamp: string): void {
  const platform = platformName();
  for (const name of new Bun.Glob(libraryFileName(platform, "*")).scanSync(folder)) {
    if (name !== libraryFileName(platform, stamp)) nodeFs().rmSync(`${folder}/${name}`, { force: true });
  }
}

/** Into the package's own folder or, when that is read-only, the user's cache. Blocks while the compiler runs. */
export function buildLibrary(root: string, stamp: string): string {
  const path = `${root}/build`;
  const own: Folder = { path, prepare: () => nodeFs().mkdirSync(path, { recursive: true }) };
  return storeLibrary([own, ...cacheFolders()], stamp, (draft) => {
    compile(root, stamp, draft);
    if (draft.startsWith(`${path}/`)) removeOlderBuilds(path, stamp);
  });
}
