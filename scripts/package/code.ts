/**
 * The tarball's lib/ has the code twice, and a process uses one form throughout:
 *
 *   shmbus.<hash>.js   ES modules that share their chunks: for the bin, for users' bundlers, and for any Bun
 *   <part>.cjs         with bytecode, for the Bun and platform that packed it; parsing is most of a start
 *   shmbus.entryN.js   what an export resolves to; it picks the form
 *
 * ffi/locate.ts knows its package by these names.
 */
import { basename, join, resolve } from "node:path";
import type { Libraries } from "../../ffi/packed.ts";
import { bundle } from "./bundle.ts";
import { exportsOf, precompile, precompiled } from "./precompile.ts";

// The bundler's `require` is a syntax error once a user bundles to bytecode.
const BUNDLERS_REQUIRE = "import.meta.require";
const OWN_REQUIRE = "requireInAnyBundle";
const REQUIRE_BANNER = `var ${OWN_REQUIRE} = (name) =>
  process.getBuiltinModule(name) ?? process.getBuiltinModule("module").createRequire(import.meta.path)(name);`;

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

async function writeEntry(root: string, outdir: string, source: string, index: number, plain: string): Promise<string> {
  const name = `shmbus.entry${index}.js`;
  const exported = await exportsOf(join(root, source));
  const bytecode = precompiled(join(source), (path) => `hidden("${path}")`);
  await Bun.write(
    join(outdir, name),
    `// Bytecode fits the Bun that made it, and a bundler can only follow the plain module.
const isBundled = typeof arguments === "object" || import.meta.file !== "${name}";
const fits = \`\${process.revision} \${process.platform} \${process.arch}\` === "${process.revision} ${process.platform} ${process.arch}";
const hidden = (path) => import.meta.dir + path.slice(1);
export const { ${exported.join(", ")} } =
  fits && !isBundled ? ${bytecode} : require("./${plain}");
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
  await precompile(
    root,
    outdir,
    modules.map((source) => join(source)),
    libraries.stamp,
  );
  for (const [index, source] of modules.entries()) {
    names.set(source, await writeEntry(root, outdir, source, index, names.get(source) as string));
  }
  return names;
}
