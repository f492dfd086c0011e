import { expect, test } from "bun:test";
import { tsc } from "../support/tsc.ts";

test("misuse of crossbar and photon that types can refuse does not compile", async () => {
  expect(await tsc("-p", import.meta.dir)).toBe("");
}, 120_000);
