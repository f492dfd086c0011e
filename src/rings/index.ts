/** rings: two classic shapes on photon's ring. */
export { MulticastBuffer } from "./multicast-buffer.ts";
export { type ReadToken, SpmsRing } from "./spms-ring.ts";
