// The Worker of the postMessage baseline.
import { pin } from "./duel.ts";

declare const self: Worker;

pin(1);
self.onmessage = ({ data: count }) => {
  for (let a = 0; a < count; a++) postMessage({ a, b: 1, c: 2 });
};
