// Writes a region's words from outside, to start a sequence near an edge or to damage it.
import { closeSync, openSync, writeSync } from "node:fs";
import { Image } from "../../src/core/region/image.ts";

export function setWord(dir, offsetInBody, value, name = "x") {
  const path = `${dir}/shmbus.${name}`;
  const image = Image.open({ dir, path }, "read");
  const body = image.body - image.header;
  image.close();
  const fd = openSync(path, "r+");
  writeSync(fd, BigInt64Array.of(BigInt(value)), 0, 8, body + offsetInBody);
  closeSync(fd);
}
