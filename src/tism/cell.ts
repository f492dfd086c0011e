import {
  type Address,
  c,
  checkSyncWait,
  damaged,
  type Handle,
  ShmError,
  type SyncWait,
  show,
  Waiter,
  within,
} from "../core/index.ts";
import { type Format, Scratch } from "./format.ts";
import { Guard, type Keeper } from "./guard.ts";
import type { Port } from "./port.ts";
import type { Site } from "./site.ts";

/** How long a read waits for a native writer, unless told otherwise. */
const READ_MS = 1000;
/** Copies that one try makes. Against our writer, each failure means that it went round all its spares. */
const COPIES = 16;

/** What the owner and the readers of a cell can both do. */
export abstract class Cell<T> implements Handle {
  readonly name: string;
  protected readonly site: Site;
  protected port: Port;
  protected format: Format<T>;
  /** The count of the value last read from this port, or 0. */
  protected seen = 0;
  /** From this time on the coarse clock, a call starts with `refresh`. 0 makes every call do so. */
  protected dueMs = 0;
  protected isClosed = false;
  #scratch: Scratch | undefined;
  #lockWaiter: Waiter | undefined;

  constructor(site: Site, port: Port, format: Format<T>) {
    this.name = site.name;
    this.site = site;
    this.port = port;
    this.format = format;
  }

  /** Looks whether the segment still has the name, sets `dueMs`, and throws what stands in the way of a call. */
  protected abstract refresh(): void;
  abstract close(): void;

  [Symbol.dispose](): void {
    this.close();
  }

  /** Creation counts as the first. */
  get totalWrites(): number {
    this.prepare();
    return this.port.latest;
  }

  /** The size of the value in bytes. */
  get dataSize(): number {
    this.prepare();
    return this.port.dataSize;
  }

  /**
   * Allocates a consistent copy, and never delays the writer. Only a native writer can make it block the
   * thread, by default for at most a second.
   */
  read(options?: SyncWait): T {
    checkSyncWait(this.site.subject, options);
    const value = this.tryRead();
    return value === undefined ? this.#wait(() => this.tryRead(), options) : value;
  }

  /** Never waits: undefined while a native writer holds its lock. */
  tryRead(): T | undefined {
    this.prepare();
    if (this.format.isBytes) return this.#tryBytes() as T | undefined;
    this.#scratch ??= new Scratch(this.port.dataSize);
    const scratch = this.#scratch;
    return this.#fetch(scratch.address) ? this.format.access.read(scratch.view, 0) : undefined;
  }

  /** Copies the raw bytes to the start of `target`, without allocating. Waits as `read` does. */
  readInto(target: Uint8Array, options?: SyncWait): void {
    checkSyncWait(this.site.subject, options);
    if (!this.#tryInto(target)) this.#waitInto(target, options);
  }

  /** Allocates a snapshot that never changes while held and never delays the writer. Waits as `read` does. */
  readLock(options?: SyncWait): Guard<Readonly<T>> {
    const bytes = this.snapshot(options);
    return new Guard(this.keeper(), bytes);
  }

  protected prepare(): void {
    if (c.coarseMs() >= this.dueMs) this.refresh();
  }

  protected snapshot(options: SyncWait | undefined): Uint8Array<ArrayBuffer> {
    checkSyncWait(this.site.subject, options);
    const attempt = (): Uint8Array<ArrayBuffer> | undefined => {
      this.prepare();
      return this.#tryBytes();
    };
    return attempt() ?? this.#wait(attempt, options);
  }

  protected keeper(): Keeper<T> {
    return { subject: this.site.subject, format: this.format, assertOpen: () => this.assertOpen() };
  }

  protected assertOpen(): void {
    if (this.isClosed) throw new ShmError("CLOSED", `${this.site.subject}: this handle is closed; open it again`);
  }

  #tryBytes(): Uint8Array<ArrayBuffer> | undefined {
    const bytes = new Uint8Array(this.port.dataSize);
    return this.#fetch(bytes) ? bytes : undefined;
  }

  #tryInto(target: Uint8Array): boolean {
    this.prepare();
    const { dataSize } = this.port;
    if (target instanceof Uint8Array && target.length >= dataSize) return this.#fetch(target);
    const found = target instanceof Uint8Array ? `one of ${target.length}` : show(target);
    const needed = `a Uint8Array of at least ${dataSize} bytes`;
    throw new ShmError("INVALID_ARGUMENT", `${this.site.subject}: readInto needs ${needed}, not ${found}`);
  }

  /** Apart from `readInto`, where the closure would cost each call an allocation. */
  #waitInto(target: Uint8Array, options: SyncWait | undefined): void {
    this.#wait(() => this.#tryInto(target) || undefined, options);
  }

  #fetch(into: Address | Uint8Array): boolean {
    for (let copies = 0; copies < COPIES; copies++) {
      const count = c.tismRead(this.port.address, into);
      if (count > 0) {
        this.seen = count;
        return true;
      }
      if (count < 0) throw this.corrupt();
    }
    return false;
  }

  protected corrupt(): unknown {
    const finding = new ShmError("CORRUPT", `it has no value for its write count of ${this.port.latest}`);
    return within(this.site.subject, damaged(this.site.path, finding));
  }

  #wait<R>(attempt: () => R | undefined, options: SyncWait | undefined): R {
    this.#lockWaiter ??= new Waiter(this.site.subject, "its native owner to leave its write lock", {
      isReady: () => true,
      signals: () => [],
      check: () => this.refresh(),
    });
    return this.#lockWaiter.untilSync(attempt, { ...options, timeoutMs: options?.timeoutMs ?? READ_MS });
  }
}
