/** A cell of ours as a kind of region. */
import {
  c,
  type Departure,
  defineKind,
  type Engine,
  type Kind,
  type Region,
  ShmError,
  type Signal,
} from "../core/index.ts";
import { describeMismatch, parseStoredType, type StoredType } from "../schema/internal.ts";
import { Body, geometryOf, trailerOffset } from "./layout.ts";
import { fileNameOf, inspectNative, locateTrailer } from "./native.ts";
import { Port } from "./port.ts";

export const OWNER = "owner";
export const READER = "reader";
/** Readers need no slot. This many take one, so that `list` shows them. */
const LISTED_READERS = 64;

export interface Config {
  readonly type: StoredType & { readonly size: number };
}

export class Store implements Engine {
  readonly port: Port;
  readonly signal: Signal;

  constructor(region: Region<Config, Store>) {
    this.port = new Port(region.config.type.size, region.image.mapping.address, region.body);
    this.signal = region.signal(Body.signal);
  }

  repair({ role }: Departure): void {
    if (role !== OWNER || this.port.latest === 0) return;
    c.tismMirror(this.port.address, true);
    this.signal.wake();
  }

  /** Readers wait only for values. */
  membersChanged(): void {}
}

export const cellKind: Kind<Config, Store> = defineKind<Config, Store>({
  name: "tism",
  noun: "tism cell",
  parse(stored) {
    const type = parseStoredType((stored as Partial<Config> | null | undefined)?.type);
    if (type.size === undefined) throw new ShmError("CORRUPT", "its stored type has no size");
    return { type: { ...type, size: type.size } };
  },
  plan: ({ type }) => ({ roles: { [OWNER]: 1, [READER]: LISTED_READERS }, bodyBytes: geometryOf(type.size).bodyBytes }),
  initialize: ({ type }, _, fileStart) => c.tismInitialize(fileStart, type.size),
  bind(region) {
    const { header, mapping } = region.image;
    if (header - mapping.address === trailerOffset(region.config.type.size)) return new Store(region);
    throw region.corrupt("its native data size is not that of its type");
  },
  inspect: ({ type }, body) => ({
    published: c.load64(body + Body.latest),
    type: type.id,
    storedType: type,
    details: { dataSize: type.size, native: false },
  }),
  placement: {
    fileName: fileNameOf,
    headerOffset: ({ type }) => trailerOffset(type.size),
    locateHeader: locateTrailer,
    inspectForeign: inspectNative,
  },
});

export function typeMismatch(stored: Config, given: StoredType | undefined): ShmError | undefined {
  const difference = given && describeMismatch(stored.type, given);
  if (difference === undefined) return undefined;
  return new ShmError("TYPE_MISMATCH", `${difference}; use the same type as its owner, or another name`);
}
