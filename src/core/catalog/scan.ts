import { nodeFs } from "../../../ffi/system.ts";
import { hasCode, quote } from "../errors.ts";
import { checkOptions } from "../options.ts";
import { Image, type Place } from "../region/image.ts";
import { kinds, type Placement } from "../region/kind.ts";
import { BELL_PREFIX, DRAFT_PREFIX, folderOf, REGION_PREFIX } from "../region/names.ts";
import { type Location, locationRules } from "../region/options.ts";
import { loadLibrary, systemError } from "../system.ts";

/** A file that may be a region. */
export interface Candidate extends Place {
  readonly fileName: string;
  readonly kind?: string;
  readonly placement?: Placement<unknown>;
}

export function enter(subject: string, options: Location | undefined): string {
  checkOptions(subject, options, locationRules);
  loadLibrary();
  return folderOf(options);
}

export function fileNames(dir: string): string[] {
  try {
    return nodeFs().readdirSync(dir).sort();
  } catch (error) {
    const { code, errno } = error as { code: string; errno: number };
    if (code === "ENOENT") return [];
    throw systemError(-Math.abs(errno), `list ${quote(dir)}`);
  }
}

export function placedCandidates(
  dir: string,
  fileNameOf: (placement: Placement<unknown>) => string | undefined,
): Candidate[] {
  return [...kinds.values()].flatMap(({ name, placement }) => {
    const fileName = placement && fileNameOf(placement);
    return placement && fileName ? [{ dir, path: `${dir}/${fileName}`, fileName, kind: name, placement }] : [];
  });
}

export function candidates(dir: string): Candidate[] {
  return fileNames(dir).flatMap((fileName) => {
    if (fileName.startsWith(REGION_PREFIX)) return [{ dir, path: `${dir}/${fileName}`, fileName }];
    if (fileName.startsWith(DRAFT_PREFIX) || fileName.startsWith(BELL_PREFIX)) return [];
    return placedCandidates(dir, () => fileName);
  });
}

/** Passes over files that are not regions, are damaged or belong to somebody else. */
export function ifReadable<T>(action: () => T): T | undefined {
  try {
    return action();
  } catch (error) {
    const codes = ["CORRUPT", "PERMISSION", "VERSION_MISMATCH", "TIMEOUT"] as const;
    if (codes.some((code) => hasCode(error, code))) return undefined;
    throw error;
  }
}

export function using<R extends { close(): void }, T>(
  resource: R | undefined,
  action: (resource: R) => T,
): T | undefined {
  try {
    return resource && action(resource);
  } finally {
    resource?.close();
  }
}

/** Calls `visit` on each readable region, mapped read-only. It joins nothing and takes no lock. */
export function visitRegions<T>(dir: string, visit: (image: Image) => T): T[] {
  return candidates(dir).flatMap(
    (candidate) =>
      ifReadable(() => using(Image.open(candidate, "read", candidate.placement), (image) => [visit(image)])) ?? [],
  );
}
