import { getSystemErrorMessage } from "node:util";
import { Failure } from "./command.ts";
import { quote } from "./text.ts";

/** An error of the file system as a Failure; any other as it is. `verb` completes "cannot …". */
export function fileFailure(verb: string, path: string, error: unknown): unknown {
  const { errno } = error as NodeJS.ErrnoException;
  if (typeof errno !== "number") return error;
  return new Failure(`cannot ${verb} ${quote(path)}: ${getSystemErrorMessage(-Math.abs(errno))}`, { cause: error });
}
