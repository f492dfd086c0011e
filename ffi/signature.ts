/** A place in mapped or allocated memory. */
export type Address = number;

interface Arguments {
  /** Memory that JavaScript owns is passed as its view, because its address can change. */
  ptr: Address | ArrayBufferView;
  cstring: string;
  bool: boolean;
  i32: number;
  i64: bigint;
  f64: number;
}

interface Results extends Omit<Arguments, "ptr"> {
  void: undefined;
}

export interface Signature<R extends keyof Results = keyof Results, A = readonly (keyof Arguments)[]> {
  readonly returns: R;
  readonly args: A;
}

export type Callable<S> =
  S extends Signature<infer R, infer A extends readonly (keyof Arguments)[]>
    ? (...args: { -readonly [I in keyof A]: Arguments[A[I]] }) => Results[R]
    : never;

export function fn<R extends keyof Results, const A extends readonly (keyof Arguments)[]>(
  returns: R,
  ...args: A
): Signature<R, A> {
  return { returns, args };
}
