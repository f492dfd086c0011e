import type { Ledger } from "./ledger.ts";
import type { Link } from "./link.ts";
import type { Names } from "./names.ts";
import type { Settings } from "./options.ts";
import type { Peers } from "./peers.ts";
import type { Report } from "./report.ts";

/** How long a step that failed waits before it is tried again. */
export const RETRY_MS = 500;

/** What all parts of one bridge share. */
export interface Context {
  readonly settings: Settings;
  readonly names: Names;
  readonly peers: Peers;
  readonly ledger: Ledger;
  readonly report: Report;
  /** The connection, if there is one now. */
  readonly link: Link | undefined;
  /** Asks for everything to be brought in line with the bus and the peers, soon or after `RETRY_MS`. */
  review(later?: boolean): void;
  /** Reports a topic's problem, or ends the bridge if the bus itself is lost. */
  fail(uri: string | undefined, error: unknown): void;
}

/** Lets one loop sleep until there may be something to do. */
export class Bell {
  #wake: (() => void) | undefined;

  wait(): Promise<void> {
    return new Promise((resolve) => {
      this.#wake = resolve;
    });
  }

  readonly ring = (): void => {
    this.#wake?.();
    this.#wake = undefined;
  };
}
