import { f64, struct } from "shmbus";

export const Reading = struct({ time: f64, value: f64 });
