import { flag, integer, label, type Rules } from "../options.ts";

export interface Location {
  /** Default: $SHMBUS_DIR, else the system's shared-memory folder. */
  dir?: string;
}

export interface RegionOptions extends Location {
  /** File mode, applied whatever the umask. Default 0o600. */
  mode?: number;
  /** Keep the region after its last user closes. Default false. */
  persist?: boolean;
  /** Lock the pages in RAM; a refusal is an error. Default false. */
  mlock?: boolean;
}

export const locationRules: Rules = { dir: label(3072) };

export const regionRules: Rules = {
  ...locationRules,
  mode: {
    expected: "a file mode that lets its owner read and write, such as 0o600 or 0o660",
    accepts: (value) => integer(0, 0o777).accepts(value) && ((value as number) & 0o600) === 0o600,
  },
  persist: flag,
  mlock: flag,
};
