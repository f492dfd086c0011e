/**
 * The tarball's lib/ has the code twice, and a process uses one form throughout:
 *
 *   shmbus.<hash>.js   ES modules that share their chunks: for the bin, for users' bundlers, and for any Bun
 *   precompiled.cjs    one module with its bytecode, for the Bun and platform that packed it; parsing is most of a start
 *   shmbus.entryN.js   what an export resolves to; it picks the form
 *
 * ffi/locate.ts knows its package by these names.
 */
import { basename, join, relative, resolve } from "node:path";
import type { BuildConfig, BuildOutput } from "bun";
import type { Libraries } from "../../ffi/packed.ts";

// The bundler's `require` is a syntax error once a user bundles to bytecode.
const BUNDLERS_REQUIRE = "import.meta.require";
const OWN_REQUIRE = "requireInAnyBundle";
const REQUIRE_BANNER = `var ${OWN_REQUIRE} = (name) =>
  process.getBuiltinModule(name) ?? process.getBuiltinModule("module").createRequire(import.meta.path)(name);`;

/** `packed` is the text of the value that ffi/packed.ts gets. */
function bundle(root: string, packed: string, config: BuildConfig): Promise<BuildOutput> {
  const filled = { contents: `export const packed = ${packed};`, loader: "js" } as const;
  return Bun.build({
    root,
    target: "bun",
    packages: "external",
    external: ["*/build/embedded.js"],
    plugins: [{ name: "packed", setup: (build) => void build.onLoad({ filter: /\/ffi\/packed\.ts$/ }, () => filled) }],
    ...config,
  });
}

async function writeModules(
  root: string,
  outdir: string,
  sources: string[],
  libraries: Libraries,
): Promise<Map<string, string>> {
  const { outputs, metafile } = await bundle(root, JSON.stringify(libraries), {
    entrypoints: sources.map((source) => join(root, source)),
    outdir,
    naming: { entry: "shmbus.[hash].js", chunk: "shmbus.[hash].js" },
    splitting: true,
    banner: REQUIRE_BANNER,
    metafile: true,
  });
  for (const { path } of outputs) {
    await Bun.write(path, (await Bun.file(path).text()).replaceAll(BUNDLERS_REQUIRE, OWN_REQUIRE));
  }
  const written = Object.entries(metafile?.outputs ?? {});
  return new Map(
    sources.map((source) => {
      const found = written.find(([, { entryPoint }]) => entryPoint && resolve(entryPoint) === join(root, source));
      if (found === undefined) throw new Error(`the bundler wrote nothing for ${source}`);
      return [source, basename(found[0])];
    }),
  );
}

/** Its export `loadN` evaluates module N, so that only those who ask for the bridge load what the bridge needs. */
async function writePrecompiled(root: string, outdir: string, modules: string[], stamp: string): Promise<void> {
  const entry = join(root, "precompiled.ts");
  const loaders = modules.map(
    (source, index) => `export const load${index} = () => require(${JSON.stringify(source)});`,
  );
  // The bundler would put this machine's folder in place of __dirname, which is the module's fifth argument.
  const packed = `{ stamp: "${stamp}", byPlatform: {}, root: arguments[4].slice(0, -"/lib".length) }`;
  await bundle(root, packed, {
    entrypoints: [entry],
    files: { [entry]: loaders.join("\n") },
    outdir,
    naming: "precompiled.cjs",
    format: "cjs",
    bytecode: true,
    // Names stay, for what console.log shows of a handle.
    minify: { whitespace: true, syntax: true },
    sourcemap: "linked",
    define: { "import.meta.path": '""' },
  });
  const mapFile = Bun.file(join(outdir, "precompiled.cjs.map"));
  const map: { sources: string[] } = await mapFile.json();
  const sources = map.sources.map((path) => join("..", relative(root, resolve(outdir, path))));
  await mapFile.write(JSON.stringify({ ...map, sources }));
}

async function writeEntry(root: string, outdir: string, source: string, index: number, plain: string): Promise<string> {
  const name = `shmbus.entry${index}.js`;
  const exported = Object.keys(await import(join(root, source)));
  await Bun.write(
    join(outdir, name),
    `// Bytecode fits the Bun that made it, and a bundler can only follow the plain module.
const isBundled = typeof arguments === "object" || import.meta.file !== "${name}";
const fits = \`\${process.revision} \${process.platform} \${process.arch}\` === "${process.revision} ${process.platform} ${process.arch}";
const precompiled = import.meta.dir.concat("/precompiled.cjs");
export const { ${exported.join(", ")} } =
  fits && !isBundled ? require(precompiled).load${index}() : require("./${plain}");
`,
  );
  return name;
}

/** Gives the name in `outdir` of each module and program. */
export async function writeCode(
  root: string,
  outdir: string,
  modules: string[],
  programs: string[],
  libraries: Libraries,
): Promise<Map<string, string>> {
  const names = await writeModules(root, outdir, [...modules, ...programs], libraries);
  await writePrecompiled(root, outdir, modules, libraries.stamp);
  for (const [index, source] of modules.entries()) {
    names.set(source, await writeEntry(root, outdir, source, index, names.get(source) as string));
  }
  return names;
}
