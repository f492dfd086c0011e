export interface Libraries {
  /** Of the sources that the TypeScript beside them expects. */
  readonly stamp: string;
  /** Each library by its platform's name, gzipped, in base64. */
  readonly byPlatform: Readonly<Record<string, string>>;
}

/** The libraries of the tarball. scripts/package.ts fills this in as it bundles. */
export const packed: Libraries | undefined = undefined;
