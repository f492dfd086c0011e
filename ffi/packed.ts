export interface Libraries {
  /** Of the sources that the TypeScript beside them expects. */
  readonly stamp: string;
  /** Each library by its platform's name, gzipped, in base64. */
  readonly byPlatform: Readonly<Record<string, string>>;
}

interface Packed extends Libraries {
  /** The package's folder, in the bytecode, which is never bundled and so carries no library. */
  readonly root?: string;
}

/** Only in the tarball: scripts/package/bundle.ts fills this in. */
export const packed: Packed | undefined = undefined;
