import { c } from "../../../ffi/index.ts";

/** Some file systems keep coarse times, so a folder counts as changed this often whatever its time says. */
const DISTRUST_MS = 2500;
const folders = new Map<string, WeakRef<Folder>>();

/** Tells when a name may have left a folder, so that many idle regions cost one system call between them. */
export class Folder {
  readonly #dir: string;
  #stamp = 0;
  #wasSteady = false;
  #lookedMs = 0;
  #generation = 0;
  #generationMs = 0;

  private constructor(dir: string) {
    this.#dir = dir;
  }

  static of(dir: string): Folder {
    const known = folders.get(dir)?.deref();
    if (known !== undefined) return known;
    for (const [other, folder] of folders) if (folder.deref() === undefined) folders.delete(other);
    const folder = new Folder(dir);
    folders.set(dir, new WeakRef(folder));
    return folder;
  }

  /** Differs from every earlier answer if the folder may have changed since. It is at most `ageMs` old. */
  generation(nowMs: number, ageMs: number): number {
    if (nowMs - this.#lookedMs < ageMs) return this.#generation;
    this.#lookedMs = nowMs;
    const stamp = c.changedAt(this.#dir);
    const isSteady = stamp === this.#stamp;
    // A second change may have got the same time as the first, so a new time counts twice.
    if (!isSteady || !this.#wasSteady || nowMs - this.#generationMs >= DISTRUST_MS) {
      this.#generation++;
      this.#generationMs = nowMs;
    }
    this.#stamp = stamp;
    this.#wasSteady = isSteady;
    return this.#generation;
  }
}
