import { openTrades } from "./shared.ts";

let large = 0;
for await (const trade of openTrades().subscribeTracked("risk")) if (trade.size >= 990) large++;
console.log(`risk: flagged ${large} large trades`);
