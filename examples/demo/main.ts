// `make demo`: a publisher and two subscribers in separate processes. Halfway, the publisher is killed.
import type { Subprocess } from "bun";
import { photon } from "shmbus";
import { type Report, Tick } from "./shared.ts";

const name = `demo-${process.pid}`;
const channel = photon.channel(name, Tick, { bounded: true, capacity: 4096 });
const children: Subprocess[] = [];

function start(file: string, ...args: string[]): Subprocess<"ignore", "pipe", "inherit"> {
  const child = Bun.spawn([process.execPath, `${import.meta.dir}/${file}`, name, ...args], { stderr: "inherit" });
  children.push(child);
  return child;
}

async function stop(): Promise<void> {
  for (const child of children) child.kill("SIGKILL");
  await Promise.all(children.map((child) => child.exited));
  channel.close();
}
process.on("SIGINT", () => void stop().then(() => process.exit(130)));

function row(...cells: (string | number)[]): void {
  console.log(cells.map((cell, index) => String(cell).padStart(index === 0 ? 10 : 13)).join(""));
}

async function show(label: string, subscriber: Subprocess<"ignore", "pipe", "inherit">): Promise<Report> {
  let report: Report | undefined;
  for await (const text of subscriber.stdout.pipeThrough(new TextDecoderStream())) {
    for (const line of text.trim().split("\n")) {
      report = JSON.parse(line) as Report;
      const { perSecond, p50Ns, p99Ns, lost, publisher } = report;
      const micros = [p50Ns, p99Ns].map((ns) => `${(ns / 1000).toFixed(2)} µs`);
      row(label, Math.round(perSecond).toLocaleString("en"), ...micros, lost, publisher);
    }
  }
  if (report === undefined) throw new Error(`subscriber ${label} received nothing`);
  return report;
}

try {
  console.log('A lossless channel. Subscriber "blocking" uses recvSync(); "batches" reads every millisecond.\n');
  row("subscriber", "messages/s", "latency p50", "p99", "lost", "publisher");
  const shown = ["blocking", "batches"].map((style) => show(style, start("subscriber.ts", style)));

  const first = start("publisher.ts", "Infinity");
  await Bun.sleep(3200);
  first.kill("SIGKILL");
  await first.exited;
  const successor = start("publisher.ts", "3");
  console.log(
    `\n  kill -9 ${first.pid}: process ${successor.pid} takes over, and the subscribers do nothing about it\n`,
  );

  const reports = await Promise.all(shown);
  const whole = reports.every(({ lost, total }) => lost === 0 && total === reports[0]?.total);
  const total = reports[0]?.total.toLocaleString("en");
  console.log(whole ? `\nBoth subscribers got all ${total} messages, in order.` : "\nMessages were lost.");
  process.exitCode = whole ? 0 : 1;
} finally {
  await stop();
}
