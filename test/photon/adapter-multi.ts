// photon's multi-producer ring for the Receiver suite.
import { open as openSingle } from "./adapter.ts";

export { numberOf } from "./adapter.ts";
export const open = (dir, options) => openSingle(dir, { ...options, multiProducer: true });
