import type { Command } from "./command.ts";

export interface Entry {
  readonly summary: string;
  load(): Promise<{ default: Command }>;
}

/** In the order of --help. Only the command that runs is loaded. */
export const commands: ReadonlyMap<string, Entry> = new Map(
  Object.entries({
    clean: { summary: "Remove the regions that nobody uses", load: () => import("./commands/clean.ts") },
    rm: { summary: "Remove a region, even a persistent one", load: () => import("./commands/rm.ts") },
  }),
);
