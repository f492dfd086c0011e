// bun examples/two-machines/main.ts
// A sensor on one machine and a display on another, with a bridge on each. On the way, the server is killed.
// Two folders stand for the machines. On real ones, run `shmbus bridge --region plant --servers URL` on each.
import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { type Bridge, bridge } from "shmbus/bridge";

const program = Bun.which("nats-server", { PATH: `${process.env.PATH}:/usr/sbin` });
if (program === null) {
  console.error("This example needs nats-server: apt install nats-server, or brew install nats-server");
  process.exit(1);
}

const folder = mkdtempSync(`${tmpdir()}/two-machines-`);
const children: Bun.Subprocess[] = [];
const bridges: Bridge[] = [];

async function cleanUp(): Promise<void> {
  for (const one of bridges) one.close();
  await Promise.allSettled(bridges.map(({ closed }) => closed));
  for (const child of children) child.kill("SIGKILL");
  await Promise.all(children.map(({ exited }) => exited));
  rmSync(folder, { recursive: true, force: true });
}
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => void cleanUp().then(() => process.exit(130)));

/** A port of -1 lets it choose. */
async function startServer(port: number): Promise<{ child: Bun.Subprocess; port: number }> {
  const words = ["-js", "-a", "127.0.0.1", "-p", String(port), "-sd", `${folder}/store`];
  const child = Bun.spawn([program as string, ...words], { stderr: "pipe" });
  children.push(child);
  let log = "";
  for await (const bytes of child.stderr.values({ preventCancel: true })) {
    log += Buffer.from(bytes);
    if (log.includes("Server is ready"))
      return { child, port: Number(/client connections on .*:(\d+)/.exec(log)?.[1]) };
  }
  throw new Error(`nats-server did not start: ${log}`);
}

async function startMachine(node: string, port: number): Promise<Bun.Subprocess<"ignore", "pipe", "inherit">> {
  const dir = `${folder}/${node}`;
  mkdirSync(dir);
  const onEvent = ({ message }: { message: string }): void => console.log(`${node}'s bridge: ${message}`);
  bridges.push(await bridge({ servers: `nats://127.0.0.1:${port}`, region: "plant", node, dir, onEvent }));
  const env = { ...process.env, SHMBUS_DIR: dir };
  const child = Bun.spawn([process.execPath, `${import.meta.dir}/${node}.ts`], { env, stderr: "inherit" });
  children.push(child);
  return child;
}

try {
  const server = await startServer(-1);
  const sensor = await startMachine("sensor", server.port);
  const display = await startMachine("display", server.port);
  for await (const text of display.stdout.pipeThrough(new TextDecoderStream())) {
    for (const line of text.trim().split("\n")) console.log(`display: ${line}`);
    if (!text.includes("reading 400:")) continue;
    console.log("the server is killed, and started again");
    server.child.kill("SIGKILL");
    await server.child.exited;
    await startServer(server.port);
  }
  process.exitCode = (await display.exited) || (await sensor.exited);
} finally {
  await cleanUp();
}
