/** A reader's view of one file under a cell's name. A restarted owner may make another. */
import {
  checkOwner,
  File,
  Mapping,
  openRegion,
  quote,
  type Region,
  ShmError,
  type Signal,
  within,
} from "../core/index.ts";
import type { StoredType } from "../schema/internal.ts";
import { nativeBytes } from "./layout.ts";
import { examine } from "./native.ts";
import { Port } from "./port.ts";
import type { Site } from "./site.ts";
import { type Config, cellKind, OWNER, READER, type Store, typeMismatch } from "./store.ts";

export interface Segment {
  readonly port: Port;
  /** Empty if the owner is native, and so wakes nobody. */
  readonly signals: readonly Signal[];
  readonly storedType: StoredType | undefined;
  /** Whether a new reader may start on it. */
  readonly isOpen: boolean;
  readonly ownerAlive: boolean | undefined;
  /** Asks the kernel whether the name is still this file's, and repairs after a dead owner. */
  check(): boolean;
  mismatch(type: StoredType | undefined): ShmError | undefined;
  close(): void;
}

class OurSegment implements Segment {
  readonly port: Port;
  readonly signals: readonly Signal[];
  readonly storedType: StoredType;
  readonly #region: Region<Config, Store>;

  constructor({ name, dir }: Site) {
    const region = openRegion(cellKind, name, { options: { dir }, observer: true });
    this.#region = region;
    this.port = region.engine.port;
    this.signals = [region.engine.signal];
    this.storedType = region.config.type;
    try {
      region.participants.tryJoin(READER, { observer: true });
    } catch (error) {
      region.close();
      throw error;
    }
  }

  get isOpen(): boolean {
    return !this.port.isClosed || this.#region.image.description.persist;
  }

  get ownerAlive(): boolean {
    return !this.port.isClosed && this.#region.participants.role(OWNER).anyAlive();
  }

  check(): boolean {
    this.#region.participants.reap(OWNER);
    this.#region.checkNow();
    return !this.#region.removed;
  }

  mismatch(type: StoredType | undefined): ShmError | undefined {
    return typeMismatch(this.#region.config, type);
  }

  close(): void {
    this.#region.close();
  }
}

class NativeSegment implements Segment {
  readonly port: Port;
  readonly signals: readonly Signal[] = [];
  readonly storedType: undefined = undefined;
  readonly #file: File;
  readonly #path: string;
  readonly #mapping: Mapping;

  constructor(file: File, path: string, dataSize: number) {
    if (process.platform !== "linux") {
      throw new ShmError("UNSUPPORTED", "a native owner's segment can be read only on Linux; own it with shmbus");
    }
    checkOwner(file, path, undefined);
    this.#file = file;
    this.#path = path;
    this.#mapping = new Mapping(file, 0, nativeBytes(dataSize), false);
    this.port = new Port(dataSize, this.#mapping.address);
  }

  get isOpen(): boolean {
    return !this.port.isClosed;
  }

  get ownerAlive(): false | undefined {
    return this.port.isClosed ? false : undefined;
  }

  check(): boolean {
    return this.#file.isAt(this.#path);
  }

  mismatch(type: StoredType | undefined): ShmError | undefined {
    if (type === undefined || type.size === this.port.dataSize) return undefined;
    const sizes = `its native owner shares ${this.port.dataSize} bytes, and this type has ${type.size}`;
    return new ShmError("TYPE_MISMATCH", `${sizes}; declare the owner's fields, or open it without a type`);
  }

  close(): void {
    this.#mapping.retire();
    this.#file.close();
  }
}

function notFound({ subject }: Site, reason: string): ShmError {
  return new ShmError("NOT_FOUND", `${subject}: ${reason}; start its owner, or use waitAndOpen`);
}

const UNFINISHED = "its owner has not written its first value";

function mapSegment(site: Site): Segment {
  const { path, subject } = site;
  let file: File | undefined;
  let segment: NativeSegment | undefined;
  try {
    let finding: ReturnType<typeof examine> | undefined;
    try {
      file = File.openRegular(path, "read");
      finding = file && examine(file, path);
      if (file && finding?.is === "native") segment = new NativeSegment(file, path, finding.header.dataSize);
    } catch (error) {
      throw within(subject, error);
    }
    if (finding === undefined) throw notFound(site, `it does not exist in ${quote(site.dir)}`);
    if (finding.is === "unfinished") throw notFound(site, UNFINISHED);
    return segment ?? new OurSegment(site);
  } catch (error) {
    throw file === undefined || file.isAt(path) ? error : notFound(site, "it is being replaced");
  } finally {
    if (segment === undefined) file?.close();
  }
}

/** The segment that has the name now. A follower takes a closed one too, since its last value is the newest. */
export function findSegment(site: Site, type: StoredType | undefined, following: boolean): Segment {
  const segment = mapSegment(site);
  let refusal: unknown;
  if (segment.port.latest === 0) refusal = notFound(site, UNFINISHED);
  else if (!following && !segment.isOpen) refusal = notFound(site, "its owner has closed it");
  else refusal = within(site.subject, segment.mismatch(type));
  if (refusal === undefined) return segment;
  segment.close();
  throw refusal;
}
