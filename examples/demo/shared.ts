import { f64, struct, u32, u64 } from "shmbus";

export const Tick = struct({ number: f64, sentNs: u64, publisher: u32 });

/** What a subscriber prints each second. */
export interface Report {
  perSecond: number;
  p50Ns: number;
  p99Ns: number;
  lost: number;
  total: number;
  publisher: number;
}
