import { f64, photon, string, struct, u32 } from "shmbus";

export const TRADES = 50_000;
export const Trade = struct({ id: u32, symbol: string(4), price: f64, size: u32 });

export const openTrades = (name = process.argv[2] as string) => photon.channel(name, Trade, { bounded: true });
