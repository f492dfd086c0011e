import type { BuildConfig, BuildOutput } from "bun";

/** Gives the text that stands in for a source file, or undefined to take the file as it is. */
export type Substitute = (path: string) => Promise<string | undefined>;

/** `packed` is the text of the value that ffi/packed.ts gets. */
export function bundle(
  root: string,
  packed: string,
  config: BuildConfig,
  substitute?: Substitute,
): Promise<BuildOutput> {
  const load = async ({ path }: { path: string }) => {
    const contents = path === `${root}/ffi/packed.ts` ? `export const packed = ${packed};` : await substitute?.(path);
    return contents === undefined ? undefined : { contents, loader: "ts" as const };
  };
  return Bun.build({
    root,
    target: "bun",
    packages: "external",
    external: ["*/build/embedded.js", "*.cjs"],
    plugins: [{ name: "substitutes", setup: (build) => void build.onLoad({ filter: /\.ts$/ }, load) }],
    ...config,
  });
}
