import { crossbar } from "shmbus";

const [name, label, workMs] = process.argv.slice(2) as [string, string, string];
using subscriber = crossbar.Subscriber.connect(name);
const frames = subscriber.subscribe("frames/front", { readOnly: true, onLag() {} });

// The camera never waits for a slow reader, and never touches a frame that one is holding.
for await (const frame of frames) {
  await Bun.sleep(Number(workMs));
  if (frame.bytes[0] !== frame.ordinal || frame.bytes.at(-1) !== frame.ordinal) throw new Error("a frame changed");
}
console.log(`${label}: read ${frames.totalReceived} frames, missed ${frames.totalLagged}`);
