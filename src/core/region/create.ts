import { Errno } from "../../../ffi/errno.ts";
import { c } from "../../../ffi/index.ts";
import { quote, ShmError } from "../errors.ts";
import { systemError } from "../system.ts";
import { File, statPath } from "./file.ts";
import { encodeHeader } from "./header.ts";
import { Image, type Place, unlink } from "./image.ts";
import type { Engine, Kind } from "./kind.ts";
import { Lock } from "./layout.ts";
import { draftPath } from "./names.ts";
import type { RegionOptions } from "./options.ts";

export interface Joined {
  readonly image: Image;
  /** Holds this handle's locks. Never mapped, because a mapping would keep them after the close. */
  readonly hold: File;
}

/** Removes a draft whose creator is dead. False if its creator is at work. */
export function sweepDraft(path: string): boolean {
  const draft = File.openRegular(path, "write");
  if (draft === undefined) return true;
  try {
    if (!draft.tryLock(Lock.gate)) return false;
    if (draft.isAt(path)) unlink(path);
    return true;
  } finally {
    draft.close();
  }
}

/** A new, empty draft with its gate locked. One creator at a time gets it, so a race reserves the pages once. */
function claimDraft(path: string, dir: string): File | undefined {
  const draft = File.tryOpen(path, "create");
  if (draft === Errno.EEXIST) {
    sweepDraft(path);
    return undefined;
  }
  if (typeof draft === "number") throw systemError(draft, `create a file in ${quote(dir)}`);
  try {
    if (draft.tryLock(Lock.gate) && draft.isAt(path)) return draft;
  } catch (error) {
    c.unlink(path);
    draft.close();
    throw error;
  }
  draft.close();
  return undefined;
}

/** Builds a region under a draft name and links it into place. Undefined if somebody else was in the way. */
export function createRegion<Config, E extends Engine>(
  kind: Kind<Config, E>,
  name: string,
  config: Config,
  place: Place,
  options: RegionOptions,
): Joined | undefined {
  const { roles, bodyBytes } = kind.plan(config);
  const id = Buffer.from(crypto.getRandomValues(new Uint8Array(16))).toString("hex");
  const persist = options.persist ?? false;
  const header = encodeHeader({ id, name, kind: kind.name, persist, roles: Object.entries(roles), bodyBytes, config });
  const start = kind.placement?.headerOffset(config) ?? 0;

  const path = draftPath(place.dir, name);
  const hold = claimDraft(path, place.dir);
  if (hold === undefined) return undefined;
  let probe: File | undefined;
  let image: Image | undefined;
  let linked = false;
  try {
    if (statPath(place.path) !== undefined) return undefined;
    hold.reserve(start + header.offsets.end, place.dir);
    const moded = c.setMode(hold.fd, options.mode ?? 0o600);
    if (moded < 0) throw systemError(moded, `set the mode of ${quote(path)}`);
    probe = File.openRegular(path, "write");
    if (!probe?.isSameAs(hold.stat)) throw new ShmError("REMOVED", "its file was deleted as it was made; try again");
    image = new Image(place, probe, start, header, true);
    if (options.mlock) image.mapping.lockInRam();
    c.copy(image.header, header.bytes, header.bytes.length);
    kind.initialize?.(config, image.body, image.mapping.address);
    hold.tryLock(Lock.users, "shared");
    hold.tryLock(Lock.anchors, "shared");
    const result = c.link(path, place.path);
    if (result === Errno.EEXIST) return undefined;
    if (result < 0) throw systemError(result, `create ${quote(place.path)}`);
    linked = true;
    return { image, hold };
  } finally {
    c.unlink(path);
    hold.unlock(Lock.gate);
    if (!linked) {
      image?.close();
      probe?.close();
      hold.close();
    }
  }
}
