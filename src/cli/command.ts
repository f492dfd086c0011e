// What a subcommand is. Each is the default export of a file in commands/, and has a line in commands.ts.

export interface Option {
  /** One line for --help. */
  readonly help: string;
  /** What --help calls its value, as in "FILE". Without one, the option is a flag. */
  readonly value?: string;
  /** One letter. */
  readonly short?: string;
  /** May be given several times. */
  readonly repeats?: boolean;
}

/** A command line that has been checked against the command. The readers throw UsageError for a bad value. */
export interface Invocation {
  /** Has each of the command's required arguments. */
  readonly args: readonly string[];
  /** From --dir; pass it to every call of the library. */
  readonly location: { readonly dir?: string };
  /** Aborted by Ctrl-C, SIGTERM, SIGHUP or a closed standard output. The command then finishes up and returns. */
  readonly signal: AbortSignal;
  flag(name: string): boolean;
  text(name: string): string | undefined;
  /** Every value of an option that repeats. */
  texts(name: string): readonly string[];
  /** A whole number from 1. */
  count(name: string): number | undefined;
  /** A finite number above 0. */
  number(name: string): number | undefined;
  choice<C extends string>(name: string, choices: readonly C[]): C | undefined;
}

export interface Command {
  /** As in a usage line: "<name>" is required, "[topic]" is optional, and "<name>..." takes the rest. */
  readonly args: readonly string[];
  /** By long name. --dir, --help and --version are added to every command. */
  readonly options: Readonly<Record<string, Option>>;
  /** For --help, below the summary. */
  readonly details?: string;
  readonly examples: readonly string[];
  /** Results go through `print` and messages through `note`. Whatever it throws is shown without a stack. */
  run(invocation: Invocation): void | Promise<void>;
}

/** The work could not be done: exit status 1. The message says why, and what to do. */
export class Failure extends Error {}

/** The command line is wrong: exit status 2. */
export class UsageError extends Error {}

/** An error's message, and its code if it is the library's. By name, so that --help need not load the library. */
export function explain(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  return error.name === "ShmError" ? `${error.message} [${(error as NodeJS.ErrnoException).code}]` : error.message;
}
