import { fn } from "../signature.ts";

export const pipeSymbols = {
  pipeOpen: fn("i32", "ptr", "i32"),
  pipeSettle: fn("i32", "ptr", "i32", "i32"),
  pipeWrite: fn("i32", "ptr", "ptr", "i32", "i32"),
  gather: fn("void", "ptr", "ptr", "i32", "i32", "i32"),
  copyAt: fn("void", "ptr", "f64", "ptr", "f64"),
};
