import { closeSync, existsSync, openSync } from "node:fs";
import { version } from "../../../package.json";
import { Watch, watchOptions } from "../channels/watch.ts";
import { type Command, Failure, UsageError } from "../command.ts";
import { fileFailure } from "../files.ts";
import { Recorder } from "../mcap/recorder.ts";
import { Writer } from "../mcap/writer.ts";
import { note, progress } from "../terminal.ts";
import { counted, grouped, quote, size } from "../text.ts";

/** A killed recorder loses at most this much. */
const FLUSH_MS = 250;

function create(path: string, force: boolean): number {
  try {
    return openSync(path, force ? "w" : "wx");
  } catch (error) {
    throw fileFailure("create", path, error);
  }
}

/** Ends the file properly whatever went wrong, unless that was a write. */
async function record(watch: Watch, recorder: Recorder, writer: Writer): Promise<void> {
  let writeError: unknown;
  const flush = (): void => {
    try {
      if (writeError === undefined) writer.flush();
    } catch (error) {
      writeError = error;
      watch.stop();
    }
  };
  const timer = setInterval(flush, FLUSH_MS);
  const flushIfFull = (): undefined => {
    if (writer.isFull) flush();
    if (writeError !== undefined) throw writeError;
  };
  try {
    await watch.run({ take: (message) => recorder.add(message), flush: flushIfFull });
  } finally {
    clearInterval(timer);
    if (writeError === undefined) writer.end();
  }
}

export default {
  args: ["<name>", "[topic]"],
  options: {
    output: { short: "o", value: "FILE", help: "The MCAP file to write (required)" },
    force: { help: "Overwrite the file if it exists" },
    lossless: { help: "Miss nothing, by holding the publishers of a lossless channel back" },
    raw: { help: "Store each message's bytes instead of JSON: faster, but viewers cannot plot them" },
    compress: { help: "Compress with zstd" },
    ...watchOptions,
  },
  details:
    "Records until Ctrl-C or the end of the stream. With no topic, it records every topic of a crossbar bus. " +
    "If it is killed or the disk fills up, the file still replays up to its last second.",
  examples: ["shmbus record prices -o prices.mcap", "shmbus record robot '/camera/*' -o run.mcap --lossless"],
  async run(invocation): Promise<void> {
    const { flag } = invocation;
    const path = invocation.text("output");
    if (path === undefined || path === "-") throw new UsageError("name the file to write, as in -o run.mcap");
    if (!flag("force") && existsSync(path)) throw new Failure(`${quote(path)} exists; --force overwrites it`);
    using watch = new Watch(invocation, flag("lossless"));
    const source = await watch.open();
    if (source === undefined) return;
    const fd = create(path, flag("force"));
    const writer = new Writer(fd, `shmbus ${version}`, flag("compress"));
    const recorder = new Recorder(writer, flag("raw"));
    const done = (): string =>
      `${counted(watch.received, "message")}, ${size(writer.position)}; missed ${grouped(watch.missed)}`;
    try {
      if (source.stream !== undefined) recorder.declare(source.stream);
      writer.flush();
      note(`Recording ${quote(watch.target.name)} to ${quote(path)}; Ctrl-C stops.`, "dim");
      using _ = progress(done);
      await record(watch, recorder, writer);
      closeSync(fd);
    } catch (error) {
      const failure = fileFailure("write", path, error) as Error;
      if (failure === error || writer.position === 0) throw failure;
      throw new Failure(`${failure.message}; the ${size(writer.position)} written so far can be replayed`);
    }
    note(`Recorded ${done()}.`);
    if (flag("lossless") && watch.missed > 0) {
      throw new Failure(`the recording lacks ${counted(watch.missed, "message")}, in spite of --lossless`);
    }
  },
} satisfies Command;
