import { ShmError } from "../core/index.ts";
import type { Fixed, Layout } from "../schema/index.ts";
import { type Access, accessOf, storeType } from "../schema/internal.ts";

type NumberColumn =
  | Uint8Array<ArrayBuffer>
  | Int8Array<ArrayBuffer>
  | Uint16Array<ArrayBuffer>
  | Int16Array<ArrayBuffer>
  | Uint32Array<ArrayBuffer>
  | Int32Array<ArrayBuffer>
  | Float32Array<ArrayBuffer>
  | Float64Array<ArrayBuffer>;
type BigIntColumn = BigUint64Array<ArrayBuffer> | BigInt64Array<ArrayBuffer>;

/** A typed array of the field's own kind for a number, and a plain array for anything else. */
export type Column<V> = ArrayLike<V> &
  Iterable<V> &
  ([V] extends [number] ? NumberColumn : [V] extends [bigint] ? BigIntColumn : V[]);
export type Columns<T> = { [K in keyof T]: Column<T[K]> };

const TYPED_ARRAYS: Readonly<Record<string, new (buffer: ArrayBuffer) => unknown>> = {
  u8: Uint8Array,
  i8: Int8Array,
  u16: Uint16Array,
  i16: Int16Array,
  u32: Uint32Array,
  i32: Int32Array,
  f32: Float32Array,
  f64: Float64Array,
  u64: BigUint64Array,
  i64: BigInt64Array,
};

type Field = Extract<Layout, { kind: "struct" }>["fields"][number];

/** Throws INVALID_ARGUMENT unless `type` is a struct. */
export function fieldsOf(subject: string, type: Fixed<unknown>): readonly Field[] {
  const layout = storeType(type).layout as Layout | undefined;
  if (layout?.kind === "struct") return layout.fields;
  throw new ShmError(
    "INVALID_ARGUMENT",
    `${subject}: the type must be a struct, whose fields become the columns; wrap it, as in struct({ value: type })`,
  );
}

/** Copies one field out of each row as raw bits, so that four loops serve all ten kinds of number. */
function gather(rows: ArrayBufferLike, first: number, step: number, count: number, size: number): ArrayBuffer {
  const buffer = new ArrayBuffer(count * size);
  const [start, stride] = [(first / size) | 0, (step / size) | 0];
  // Each loop sees one class of array, or it would be many times slower.
  if (size === 8) {
    const [to, from] = [new Int32Array(buffer), new Int32Array(rows)];
    for (let half = 0, at = 2 * start; half < 2 * count; half += 2, at += 2 * stride) {
      const low = from[at] as number;
      const high = from[at + 1] as number;
      to[half] = low;
      to[half + 1] = high;
    }
  } else if (size === 4) {
    const [to, from] = [new Int32Array(buffer), new Int32Array(rows)];
    for (let row = 0, at = start; row < count; row++, at += stride) to[row] = from[at] as number;
  } else if (size === 2) {
    const [to, from] = [new Int16Array(buffer), new Int16Array(rows)];
    for (let row = 0, at = start; row < count; row++, at += stride) to[row] = from[at] as number;
  } else {
    const [to, from] = [new Int8Array(buffer), new Int8Array(rows)];
    for (let row = 0, at = start; row < count; row++, at += stride) to[row] = from[at] as number;
  }
  return buffer;
}

/** Turns encoded records that lie `step` bytes apart into columns. */
export class Transposer<T> {
  readonly #fields: readonly Field[];
  readonly #access: Access<T>;
  readonly #step: number;
  readonly #isNumeric: boolean;

  constructor(subject: string, type: Fixed<T>, step: number) {
    this.#fields = fieldsOf(subject, type);
    this.#access = accessOf(type);
    this.#step = step;
    this.#isNumeric = this.#fields.every((field) => field.type.kind in TYPED_ARRAYS);
  }

  /** Stops before a record that a custom codec refuses, and throws if that is the first. */
  transpose(rows: DataView, from: number, most: number): { length: number; columns: Columns<T> } {
    const step = this.#step;
    const records = this.#isNumeric ? undefined : this.#decode(rows, from, most);
    const length = records?.length ?? most;
    const columns: Record<string, unknown> = {};
    for (const { name, offset, type } of this.#fields) {
      const Typed = TYPED_ARRAYS[type.kind];
      columns[name] = Typed
        ? new Typed(gather(rows.buffer, from * step + offset, step, length, type.size))
        : records?.map((record) => record[name as keyof T]);
    }
    return { length, columns: columns as Columns<T> };
  }

  #decode(rows: DataView, from: number, most: number): T[] {
    const records: T[] = [];
    try {
      while (records.length < most) records.push(this.#access.read(rows, (from + records.length) * this.#step));
    } catch (error) {
      if (records.length === 0) throw error;
    }
    return records;
  }
}
