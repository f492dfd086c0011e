// The Worker behind the postMessage and SharedArrayBuffer baselines.
import { pin } from "./duel.ts";
import { SharedRing } from "./shared-ring.ts";

declare const self: Worker;

pin(1);
let rings: [SharedRing, SharedRing];
const value = { a: 0.5, b: 1, c: 2 };

self.onmessage = ({ data }) => {
  const { order, count } = data;
  if (order === undefined) postMessage(data);
  if (order === "rings") rings = [new SharedRing(data.buffers[0]), new SharedRing(data.buffers[1])];
  for (let a = 0; order === "post" && a < count; a++) postMessage({ a, b: 1, c: 2 });
  for (let i = 0; order === "stream" && i < count; i++) {
    value.a = i + 0.5;
    rings[1].put(value);
  }
  for (let i = 0; order === "echo" && i < count; i++) {
    rings[0].get(value);
    rings[1].put(value);
  }
};
