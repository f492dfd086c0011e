// bun examples/market-data/main.ts
// A feed, two gated stages, and a durable consumer that is killed and resumes. Each is a process of its own.
import { openTrades, TRADES } from "./shared.ts";

const name = `trades-${process.pid}`;
const start = (file: string, ...args: string[]) =>
  Bun.spawn([process.execPath, `${import.meta.dir}/${file}`, name, ...args], { stdout: "inherit", stderr: "inherit" });

using channel = openTrades(name);
const others = [start("risk.ts"), start("execution.ts"), start("feed.ts")];
await start("ledger.ts", String(TRADES / 2)).exited;
console.log("ledger: killed; the feed waits for it");
const exits = await Promise.all([...others, start("ledger.ts")].map((child) => child.exited));

channel.removeDurable("ledger");
process.exitCode = Math.max(...exits);
