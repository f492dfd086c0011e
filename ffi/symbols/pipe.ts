import { fn } from "../signature.ts";

export const pipeSymbols = {
  copyAt: fn("void", "ptr", "f64", "ptr", "f64"),
};
