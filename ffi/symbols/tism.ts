import { fn } from "../signature.ts";

/** c/tism.c */
export const tismSymbols = {
  tismDataOffset: fn("i32"),
  tismInitialize: fn("void", "ptr", "f64"),
  tismMirror: fn("bool", "ptr", "bool"),
  tismWrite: fn("i32", "ptr", "ptr"),
  tismRead: fn("f64", "ptr", "ptr"),
  tismWatch: fn("i32", "ptr", "i32", "f64"),
};
