export type { Codec, Fixed, Infer, Schema } from "./codec.ts";
export { array, blob, bool, f32, f64, i8, i16, i32, i64, string, struct, u8, u16, u32, u64 } from "./fixed.ts";
export type { Layout } from "./layout.ts";
export { bytes, json, text } from "./variable.ts";
