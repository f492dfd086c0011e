// A sensor written in C publishes to this Bun program. Run it with: bun examples/c-sensor/main.ts
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { $ } from "bun";
import { array, f32, photon, string, struct, u32 } from "../../src/index.ts";

const root = join(import.meta.dir, "../..");
const Reading = struct({ sensor: string(8), sample: u32, celsius: f32, acceleration: array(f32, 3) });

// Bun creates the channel, and so fixes its type. With `bounded`, the sensor waits instead of overwriting.
using channel = photon.channel("readings", Reading, { bounded: true });
const readings = channel.subscribe({ onPublisherLoss: "throw" });

const build = mkdtempSync(join(tmpdir(), "c-sensor-"));
try {
  // In a project of your own: bunx shmbus header readings > readings.h
  await $`${process.execPath} ${root}/src/cli/main.ts header readings > ${build}/readings.h`;
  await $`cc -std=c11 -I${root}/include -I${build} ${import.meta.dir}/sensor.c -o ${build}/sensor`;
  const sensor = Bun.spawn([`${build}/sensor`], {
    stderr: "inherit",
    onExit: (_, status) => {
      if (status !== 0) process.exit(1);
    },
  });

  let count = 0;
  for await (const { sensor, sample, celsius } of readings) {
    if (++count % 25_000 === 0) console.log(`${sensor} #${sample}: ${celsius.toFixed(1)} °C`);
  }
  console.log(`received ${count} readings from C`);
  await sensor.exited;
} finally {
  rmSync(build, { recursive: true });
}
