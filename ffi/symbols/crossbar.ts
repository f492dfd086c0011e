import { fn } from "../signature.ts";

export const crossbarSymbols = {
  crossbarUses: fn("i32", "ptr", "i32"),
  crossbarTake: fn("i32", "ptr", "i32", "i32"),
  crossbarWarm: fn("void", "ptr", "ptr"),
  crossbarClaimed: fn("f64", "ptr", "ptr", "i32", "ptr", "i32"),
  crossbarCommit: fn("i32", "ptr", "i32", "i32", "i32"),
  crossbarHold: fn("i32", "ptr"),
  crossbarRelease: fn("bool", "ptr", "i32", "i32"),
};
