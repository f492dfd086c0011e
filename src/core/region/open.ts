import { quote, ShmError, within } from "../errors.ts";
import { checkValue, nameRule, optionMismatch } from "../options.ts";
import { loadLibrary } from "../system.ts";
import { createRegion, type Joined } from "./create.ts";
import { describeUser, File, octal, retryWithin } from "./file.ts";
import { GATE_MS, Image, type Place, takeGate } from "./image.ts";
import type { Engine, Kind } from "./kind.ts";
import { Lock } from "./layout.ts";
import { folderOf, regionFileName } from "./names.ts";
import type { RegionOptions } from "./options.ts";
import { Region } from "./region.ts";

export interface OpenRequest<Config> {
  /** Already checked by the caller, which knows the other options beside them. */
  readonly options?: RegionOptions | undefined;
  /** The config of a new region. Without it the call only joins, and a missing region is NOT_FOUND. */
  readonly create?: Config;
  /** Never keeps the region from being replaced, until a participant that is no observer joins. */
  readonly observer?: boolean;
  /** Why the stored region does not suit the caller. An abandoned one is then replaced, if `create` is given. */
  mismatch?(stored: Config): ShmError | undefined;
}

const SHARED_BITS = 0o066;

export function subjectOf(kind: { readonly noun: string }, name: unknown): string {
  checkValue(kind.noun, "the name", name, nameRule);
  return `${kind.noun} ${quote(name as string)}`;
}

export function checkOwner({ stat }: File, path: string, mode: number | undefined): void {
  if (stat.uid === process.geteuid?.() || ((mode ?? stat.mode) & SHARED_BITS) !== 0) return;
  throw new ShmError(
    "PERMISSION",
    `${quote(path)} belongs to ${describeUser(stat.uid)} with mode ${octal(stat.mode)}; ` +
      "to share it between users, pass a mode such as 0o660 on both sides",
  );
}

function mismatchOf<Config, E extends Engine>(
  image: Image,
  kind: Kind<Config, E>,
  request: OpenRequest<Config>,
): ShmError | undefined {
  const { description, probe } = image;
  if (description.kind !== kind.name) {
    return new ShmError("TYPE_MISMATCH", `that name belongs to a ${quote(description.kind)} region; use another name`);
  }
  const { mode, persist } = request.options ?? {};
  const stated = {
    persist,
    mode: mode !== undefined && probe.stat.uid === process.geteuid?.() ? octal(mode) : undefined,
  };
  const config = image.configAs(kind);
  const stored = { persist: description.persist, mode: octal(probe.stat.mode) };
  return request.mismatch?.(config) ?? optionMismatch(stored, stated, ["persist", "mode"]);
}

/** Under the gate. False if the region went away, or was replaced here, and the caller should start again. */
function admit<Config, E extends Engine>(
  { image, hold }: Joined,
  kind: Kind<Config, E>,
  request: OpenRequest<Config>,
): boolean {
  if (!hold.isAt(image.place.path)) return false;
  const mismatch = mismatchOf(image, kind, request);
  if (mismatch === undefined) {
    if (request.options?.mlock) image.mapping.lockInRam();
    if (hold.tryLock(Lock.users, "shared") && (request.observer || hold.tryLock(Lock.anchors, "shared"))) return true;
    throw new ShmError("IN_USE", "another program has locked its file; end that program");
  }
  if (request.create === undefined || hold.isLocked(Lock.anchors)) throw mismatch;
  if (image.isKept) {
    const advice = "it is persistent or has a durable position, so it is replaced only after remove()";
    throw new ShmError(mismatch.code, `${mismatch.message} (${advice})`);
  }
  image.destroy();
  return false;
}

function join<Config, E extends Engine>(
  image: Image,
  kind: Kind<Config, E>,
  name: string,
  request: OpenRequest<Config>,
): Joined | undefined {
  const { path } = image.place;
  let hold: File | undefined;
  let admitted = false;
  try {
    checkOwner(image.probe, path, request.options?.mode);
    if (image.description.name !== name) {
      const other = quote(image.description.name);
      throw new ShmError("CORRUPT", `${quote(path)} holds the region ${other}; give the file its old name back`);
    }
    hold = File.openRegular(path, "write");
    if (!hold?.isSameAs(image.probe.stat)) return undefined;
    takeGate(hold);
    admitted = admit({ image, hold }, kind, request);
    hold.unlock(Lock.gate);
    return admitted ? { image, hold } : undefined;
  } finally {
    if (!admitted) {
      hold?.close();
      image.close();
    }
  }
}

/** Joins the region of that name, or creates it. Everybody who races to create it ends up on one region. */
export function openRegion<Config, E extends Engine>(
  kind: Kind<Config, E>,
  name: string,
  request: OpenRequest<Config>,
): Region<Config, E> {
  const subject = subjectOf(kind, name);
  loadLibrary();
  let created = false;
  const attempt = (place: Place): Joined | undefined => {
    const image = Image.open(place, "write", kind.placement);
    if (image !== undefined) return join(image, kind, name, request);
    if (request.create === undefined) {
      throw new ShmError("NOT_FOUND", `it does not exist in ${quote(place.dir)}; start its creator, or wait for it`);
    }
    const joined = createRegion(kind, name, request.create, place, request.options ?? {});
    created = joined !== undefined;
    return joined;
  };
  try {
    const dir = folderOf(request.options);
    const fileName = kind.placement === undefined ? regionFileName(name) : kind.placement.fileName(name);
    if (fileName === undefined) throw new ShmError("INVALID_ARGUMENT", "no file can have that name; choose another");
    const joined = retryWithin(GATE_MS, () => attempt({ dir, path: `${dir}/${fileName}` }));
    if (joined !== undefined) {
      const region = new Region(kind, subject, joined, created, request.options?.mlock ?? false);
      if (request.observer) region.anchor(false);
      return region;
    }
    const stuck = `another process has been creating it for ${GATE_MS} ms and may be stopped`;
    throw new ShmError("TIMEOUT", `${stuck}; continue or end that process`);
  } catch (error) {
    throw within(subject, error);
  }
}
