export { tsc } from "../support/tsc.ts";
