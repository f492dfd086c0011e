import { nodeFs } from "../../ffi/system.ts";
import { hasCode, quote, ShmError, within } from "./errors.ts";
import { checkOptions, checkValue, label, nameRule } from "./options.ts";
import { sweepDraft } from "./region/create.ts";
import { File, statPath } from "./region/file.ts";
import { hasMagic } from "./region/header.ts";
import { Image, type Place, takeGate, unlink } from "./region/image.ts";
import { type Inspection, kinds, type ParticipantDetails, type Placement } from "./region/kind.ts";
import { Flags, Lock, State } from "./region/layout.ts";
import { BELL_PREFIX, DRAFT_PREFIX, folderOf, matchesPattern, REGION_PREFIX, regionFileName } from "./region/names.ts";
import { type Location, locationRules } from "./region/options.ts";
import { loadLibrary, systemError } from "./system.ts";

export interface ParticipantInfo extends ParticipantDetails {
  role: string;
  /** As seen in the participant's own PID namespace. */
  pid: number;
  alive: boolean;
  durable?: string;
  /** The id of a tracked subscriber. */
  tracked?: string;
  observer?: boolean;
}

export interface RegionInfo {
  name: string;
  kind: string;
  type?: string;
  byteLength: number;
  published: number;
  participants: ParticipantInfo[];
  /** Whether any live handle has it open. Absent for a file of another program, where there is no way to know. */
  inUse?: boolean;
  persist: boolean;
  /** Geometry and gauges that depend on the kind. */
  details: Record<string, string | number | boolean>;
}

/** A file that may be a region. */
interface Candidate extends Place {
  readonly fileName: string;
  readonly kind?: string;
  readonly placement?: Placement<unknown>;
}

function enter(subject: string, options: Location | undefined): string {
  checkOptions(subject, options, locationRules);
  loadLibrary();
  return folderOf(options);
}

function fileNames(dir: string): string[] {
  try {
    return nodeFs().readdirSync(dir).sort();
  } catch (error) {
    const { code, errno } = error as { code: string; errno: number };
    if (code === "ENOENT") return [];
    throw systemError(-Math.abs(errno), `list ${quote(dir)}`);
  }
}

function placedCandidates(dir: string, fileNameOf: (placement: Placement<unknown>) => string | undefined): Candidate[] {
  return [...kinds.values()].flatMap(({ name, placement }) => {
    const fileName = placement && fileNameOf(placement);
    return placement && fileName ? [{ dir, path: `${dir}/${fileName}`, fileName, kind: name, placement }] : [];
  });
}

function candidates(dir: string): Candidate[] {
  return fileNames(dir).flatMap((fileName) => {
    if (fileName.startsWith(REGION_PREFIX)) return [{ dir, path: `${dir}/${fileName}`, fileName }];
    if (fileName.startsWith(DRAFT_PREFIX) || fileName.startsWith(BELL_PREFIX)) return [];
    return placedCandidates(dir, () => fileName);
  });
}

/** Passes over files that are not regions, are damaged or belong to somebody else. */
function ifReadable<T>(action: () => T): T | undefined {
  try {
    return action();
  } catch (error) {
    const codes = ["CORRUPT", "PERMISSION", "VERSION_MISMATCH", "TIMEOUT"] as const;
    if (codes.some((code) => hasCode(error, code))) return undefined;
    throw error;
  }
}

function using<R extends { close(): void }, T>(resource: R | undefined, action: (resource: R) => T): T | undefined {
  try {
    return resource && action(resource);
  } finally {
    resource?.close();
  }
}

function describe(image: Image): RegionInfo {
  const { name, kind: kindName, persist } = image.description;
  const kind = kinds.get(kindName);
  const inspection: Inspection = kind?.inspect(image.configAs(kind), image.body) ?? { published: 0 };
  const participants = image.roles
    .flatMap((role) => role.usedSlots().filter((slot) => slot.state !== State.FREE))
    .map((slot): ParticipantInfo => {
      const { durable, tracked } = slot;
      return {
        role: slot.role.name,
        pid: slot.pid,
        alive: slot.isAlive(),
        ...inspection.participant?.(slot.role.name, slot.index),
        ...(durable !== undefined && { durable }),
        ...(tracked !== undefined && { tracked }),
        ...((slot.flags & Flags.OBSERVER) !== 0 && { observer: true }),
      };
    });
  const inUse = image.probe.isLocked(Lock.users);
  return { ...summarize(name, kindName, image.probe, inspection), participants, inUse, persist };
}

function summarize(name: string, kind: string, file: File, { type, published, details }: Inspection): RegionInfo {
  const sizes = { byteLength: file.stat.size, published };
  return {
    name,
    kind,
    ...(type !== undefined && { type }),
    ...sizes,
    participants: [],
    persist: false,
    details: { ...details },
  };
}

function describeForeign({ path, fileName, kind, placement }: Candidate): RegionInfo | undefined {
  if (placement === undefined) return undefined;
  return using(File.openRegular(path, "read"), (file) => {
    const start = placement.locateHeader(file);
    if (start === undefined || hasMagic(file, start)) return undefined;
    return summarize(fileName, kind as string, file, placement.inspectForeign(file));
  });
}

/** Calls `visit` on each readable region, mapped read-only. It joins nothing and takes no lock. */
export function visitRegions<T>(dir: string, visit: (image: Image) => T): T[] {
  return candidates(dir).flatMap(
    (candidate) =>
      ifReadable(() => using(Image.open(candidate, "read", candidate.placement), (image) => [visit(image)])) ?? [],
  );
}

/** The regions whose names match `pattern`, where "*" stands for any text. Looking never joins or changes one. */
export function list(pattern = "*", options?: Location): RegionInfo[] {
  checkValue("list", "the pattern", pattern, label(1024));
  const dir = enter("list", options);
  const ours = visitRegions(dir, (image) => (matchesPattern(pattern, image.description.name) ? [describe(image)] : []));
  const foreign = candidates(dir).flatMap((candidate) => ifReadable(() => describeForeign(candidate)) ?? []);
  const found = [...ours.flat(), ...foreign.filter(({ name }) => matchesPattern(pattern, name))];
  return found.sort((a, b) => (a.name < b.name ? -1 : Number(a.name > b.name)));
}

/** Runs `action` under the gate, if the file has no live user. Returns undefined if there is no such file. */
function whenUnused(path: string, action: (file: File) => boolean): boolean | undefined {
  return using(File.openRegular(path, "write"), (file) => {
    takeGate(file);
    if (!file.isAt(path)) return undefined;
    return !file.isLocked(Lock.users) && action(file);
  });
}

function sweepLeftovers(dir: string): void {
  // Listed first: a bell is made after its region, so a bell with no region in a later listing has lost it.
  const names = fileNames(dir);
  const ids = new Set(visitRegions(dir, (image) => image.description.id));
  for (const name of names) {
    const path = `${dir}/${name}`;
    if (name.startsWith(DRAFT_PREFIX)) ifReadable(() => sweepDraft(path));
    if (!name.startsWith(BELL_PREFIX) || ids.has(name.slice(BELL_PREFIX.length).split(".")[0] as string)) continue;
    const bell = statPath(path);
    if (bell?.type === "FIFO" && bell.uid === process.geteuid?.()) ifReadable(() => unlink(path));
  }
}

/** Removes regions with no live user, but not persistent ones or those with a durable position. Returns their names. */
export function clean(options?: Location): string[] {
  const dir = enter("clean", options);
  const removeIfIdle = (image: Image): boolean | undefined =>
    whenUnused(image.place.path, (file) => {
      if (!file.isSameAs(image.probe.stat) || image.isKept) return false;
      image.destroy();
      return true;
    });
  const removed = visitRegions(dir, (image) =>
    !image.probe.isLocked(Lock.users) && removeIfIdle(image) ? [image.description.name] : [],
  );
  sweepLeftovers(dir);
  return removed.flat().sort();
}

function removeCandidate(candidate: Candidate): boolean {
  const { path, placement } = candidate;
  const recognises = (file: File): boolean => placement?.locateHeader(file) !== undefined;
  if (placement && !(statPath(path)?.type === "file" && using(File.openRegular(path, "read"), recognises)))
    return false;
  const removed = whenUnused(path, (file) => {
    try {
      using(Image.open(candidate, "read", placement), (image) => image.destroy());
    } catch (error) {
      // A damaged region goes too, but never a file that was not one.
      if (!hasCode(error, "CORRUPT") || !(placement || hasMagic(file, 0))) throw error;
      unlink(path);
    }
    return true;
  });
  if (removed === false) throw new ShmError("IN_USE", "it has a live user; close or end its users first");
  return removed === true;
}

/** Removes a region, even a persistent or damaged one. IN_USE while it has a live user; NOT_FOUND if there is none. */
export function remove(name: string, options?: Location): void {
  checkValue("remove", "the name", name, nameRule);
  const dir = enter("remove", options);
  const fileName = regionFileName(name);
  const standard = { dir, path: `${dir}/${fileName}`, fileName };
  try {
    const removed = [standard, ...placedCandidates(dir, (placement) => placement.fileName(name))].map(removeCandidate);
    if (!removed.includes(true)) throw new ShmError("NOT_FOUND", `it does not exist in ${quote(dir)}; see list()`);
  } catch (error) {
    throw within(`region ${quote(name)}`, error);
  }
}
