import { c } from "../core/index.ts";
import type { Port } from "./port.ts";

/** How long a write tries for the native lock, unless told otherwise. */
const PATIENCE_MS = 0.2;
/** After that has failed, writes make a single try for this long, so a stuck reader costs the writer little. */
const IMPATIENT_MS = 20;
const LONGEST_RETRY_MS = 50;

/** Brings the native area up to date after a write found a native reader in the way. */
export class Mirror {
  /** Native readers see an older value than ours do. */
  isBehind = false;
  readonly #port: Port;
  #patientFromMs = 0;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(port: Port) {
    this.#port = port;
  }

  /** Blocks the thread for a bounded time, then leaves the rest to a timer and to later writes. */
  catchUp(timeoutMs: number | undefined): void {
    this.isBehind = true;
    if (timeoutMs !== undefined) this.tryFor(timeoutMs);
    else if (c.nowMs() >= this.#patientFromMs && !this.tryFor(PATIENCE_MS)) {
      this.#patientFromMs = c.nowMs() + IMPATIENT_MS;
    }
    if (this.isBehind && this.#timer === undefined) this.#retryAfter(1);
  }

  /** Whether the native area is up to date. */
  tryFor(ms: number): boolean {
    const start = c.nowMs();
    while (this.isBehind) {
      this.isBehind = !c.tismMirror(this.#port.address, false);
      const waited = c.nowMs() - start;
      if (waited >= ms) break;
      if (this.isBehind && waited > PATIENCE_MS) c.nap(PATIENCE_MS / 4);
    }
    return !this.isBehind;
  }

  stop(): void {
    clearTimeout(this.#timer);
  }

  #retryAfter(ms: number): void {
    this.#timer = setTimeout(() => {
      this.#timer = undefined;
      if (!this.tryFor(PATIENCE_MS)) this.#retryAfter(Math.min(2 * ms, LONGEST_RETRY_MS));
    }, ms).unref();
  }
}
