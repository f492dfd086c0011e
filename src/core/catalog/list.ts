import { type ErrorCode, ShmError } from "../errors.ts";
import { checkValue, label } from "../options.ts";
import { File } from "../region/file.ts";
import { hasMagic } from "../region/header.ts";
import { Image } from "../region/image.ts";
import { type Inspection, kinds, type ParticipantDetails, type StoredType } from "../region/kind.ts";
import { Flags, Lock, State } from "../region/layout.ts";
import { matchesPattern } from "../region/names.ts";
import type { Location } from "../region/options.ts";
import { loadLibrary } from "../system.ts";

import { type Candidate, candidates, enter, ifReadable, using, visitRegions } from "./scan.ts";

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
  /** The type in full, for `restoreType`. */
  storedType?: StoredType;
  byteLength: number;
  published: number;
  participants: ParticipantInfo[];
  /** Whether any live handle has it open. Absent for a file of another program, where there is no way to know. */
  inUse?: boolean;
  persist: boolean;
  /** Geometry and gauges that depend on the kind. */
  details: Record<string, string | number | boolean>;
}

function describe(image: Image): RegionInfo {
  const { name, kind: kindName, persist } = image.description;
  const kind = kinds.get(kindName);
  const inspection: Inspection = kind?.inspect(image.configAs(kind), image.body, image) ?? { published: 0 };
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

function summarize(
  name: string,
  kind: string,
  file: File,
  { type, storedType, published, details }: Inspection,
): RegionInfo {
  const sizes = { byteLength: file.stat.size, published };
  return {
    name,
    kind,
    ...(type !== undefined && { type }),
    ...(storedType !== undefined && { storedType }),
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

/** The regions whose names match `pattern`, where "*" stands for any text. Looking never joins or changes one. */
export function list(pattern = "*", options?: Location): RegionInfo[] {
  checkValue("list", "the pattern", pattern, label(1024));
  const dir = enter("list", options);
  const ours = visitRegions(dir, (image) => (matchesPattern(pattern, image.description.name) ? [describe(image)] : []));
  const foreign = candidates(dir).flatMap((candidate) => ifReadable(() => describeForeign(candidate)) ?? []);
  const found = [...ours.flat(), ...foreign.filter(({ name }) => matchesPattern(pattern, name))];
  return found.sort((a, b) => (a.name < b.name ? -1 : Number(a.name > b.name)));
}

export interface Survey {
  /** The C library in use. */
  library: string;
  /** The folder of the regions, as an absolute path. */
  dir: string;
  /** Files under a region's name that `list` passes over, each with the reason. */
  unreadable: { path: string; code: ErrorCode; message: string }[];
}

/** Where shmbus keeps things on this machine. Looking never joins or changes a region. */
export function survey(options?: Location): Survey {
  const dir = enter("survey", options);
  const unreadable = candidates(dir).flatMap((candidate) => {
    try {
      if (candidate.placement === undefined) using(Image.open(candidate, "read"), describe);
      return [];
    } catch (error) {
      if (!(error instanceof ShmError)) throw error;
      return [{ path: candidate.path, code: error.code, message: error.message }];
    }
  });
  return { library: loadLibrary(), dir, unreadable };
}
