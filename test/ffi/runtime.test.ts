import { expect, test } from "bun:test";
import { sandbox } from "../support/sandbox.ts";

const box = sandbox();

test.each([
  ["an old Bun", ["bun", "1.3.14"], /needs Bun 1\.4\.0 or later and this is 1\.3\.14; run "bun upgrade"/],
  ["Windows", ["platform", "win32"], /Windows does not have; use WSL 2/],
  ["another system", ["platform", "freebsd"], /runs on Linux and macOS.*this is freebsd/],
  ["another CPU", ["arch", "riscv64"], /on x64 and arm64.*riscv64/],
])("%s gives UNSUPPORTED at every way in", async (_, disguise, reason) => {
  const errors = await box.run(
    async ({
      shmbus,
      args: {
        disguise: [key, value],
      },
    }) => {
      Object.defineProperty(key === "bun" ? process.versions : process, key, { value });
      const ways = [
        () => shmbus.nowNs(),
        () => shmbus.list(),
        () => shmbus.clean(),
        () => shmbus.pinToCore(0),
        () => shmbus.photon.channel("x", shmbus.f64),
        () => shmbus.photon.waitAndOpen("x"),
      ];
      const results = await Promise.allSettled(ways.map(async (way) => way()));
      return results.map(({ reason }) => `${reason instanceof shmbus.ShmError && reason.code} ${reason?.message}`);
    },
    { disguise },
  );
  for (const error of errors) {
    expect(error).toStartWith("UNSUPPORTED ");
    expect(error).toMatch(reason);
  }
  expect(box.files()).toEqual([]);
});

test("importing binds nothing", async () => {
  const bound = await box.run(async ({ load }) => Object.keys((await load("ffi/index.ts")).c));
  expect(bound).toEqual([]);
});
