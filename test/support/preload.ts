import { setDefaultTimeout } from "bun:test";

// Each wait in a test has a deadline of its own, which says more than this one.
setDefaultTimeout(
  (process.env.SHMBUS_LONG === "1" ? 1_800_000 : 60_000) * Number(process.env.SHMBUS_TEST_SLOWDOWN ?? 1),
);
