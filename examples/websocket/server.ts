import { closeSync, writeSync } from "node:fs";
import { crossbar } from "shmbus";
import { Reading } from "./shared.ts";

const [name, port, id] = process.argv.slice(2) as [string, string, string];
const subscriber = crossbar.Subscriber.connect(name);

const server = Bun.serve({
  hostname: "127.0.0.1",
  port,
  reusePort: true,
  fetch: (request, server) =>
    server.upgrade(request) ? undefined : new Response(Bun.file(`${import.meta.dir}/page.html`)),
  websocket: { open: (socket) => void socket.subscribe("readings"), message() {} },
});
writeSync(1, `${server.port}\n`);
closeSync(1);

subscriber.subscribeTyped("sensors/*", Reading).onMessage(({ topic, value }) => {
  server.publish("readings", JSON.stringify({ server: id, topic, ...value }));
});
setInterval(() => subscriber.publisherStatus === "dead" && process.exit(), 200);
for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => process.exit());
