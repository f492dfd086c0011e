import { pipe } from "../src/index.ts";
import { type Link, socketLink } from "./support/baselines.ts";
import { duel, type Stage, type Variant } from "./support/duel.ts";
import { type Benchmarks, check, faster, rate, short } from "./support/figures.ts";

interface Load {
  readonly size: number;
  readonly count: number;
  readonly socketCount: number;
}

const PIPE_BYTES = 1024 * 1024;

/** Side 1 writes frames whose first and last bytes count up. */
function frames({ side, args, meet }: Stage<Load>, name: string, receive: Receive): Variant {
  const { size, count } = args;
  const channel = pipe.channel(name, PIPE_BYTES);
  if (side === 0) {
    const run = receive(channel.strongReader(), size);
    meet();
    return { count, run };
  }
  const [writer, frame] = [channel.strongWriter(), new Uint8Array(size)];
  meet();
  const run = (count: number): void => {
    for (let i = 0; i < count; i++) {
      frame[0] = frame[size - 1] = i;
      writer.writeSync(frame);
    }
  };
  return { count, run };
}

type Receive = (reader: pipe.Reader, size: number) => (count: number) => void;

const eachFrame: Receive = (reader, size) => (count) => {
  for (let i = 0; i < count; i++) {
    const { bytes } = reader.readFrameSync();
    check(bytes[0] === (i & 255) && bytes[size - 1] === (i & 255), "frame");
  }
};

const intoBuffer: Receive = (reader, size) => {
  const bytes = new Uint8Array(size);
  return (count) => {
    for (let i = 0; i < count; i++) {
      while (reader.tryRead(bytes) === 0);
      check(bytes[0] === (i & 255) && bytes[size - 1] === (i & 255), "frame");
    }
  };
};

/** One write for each frame. The receiver only counts bytes, and so is spared the cutting into frames. */
function socketFrames({ side, args }: Stage<Load>, link: Link): Variant {
  const frame = new Uint8Array(args.size);
  const send = async (count: number): Promise<void> => {
    for (let i = 0; i < count; i++) {
      link.write(frame);
      const flushed = link.flushed();
      if (flushed !== undefined) await flushed;
    }
  };
  const receive = (count: number): Promise<void> =>
    new Promise((resolve) => {
      let left = count * args.size;
      link.onData = ({ length }) => {
        left -= length;
        check(left >= 0, "socket length");
        if (left === 0) resolve();
      };
    });
  return { count: args.socketCount, run: side === 0 ? receive : send };
}

export const stream = async (stage: Stage<Load>) => ({
  ours: frames(stage, "frames", eachFrame),
  into: frames(stage, "into", intoBuffer),
  socket: socketFrames(stage, await socketLink(stage)),
});

async function rows(what: string, args: Load, factor: number, format: (ns: number) => string) {
  const { ours, into, socket } = await duel(import.meta.path, stream, { args, rounds: 30 });
  return [
    faster(`pipe, ${what} frames, readFrameSync`, ours.ns, "Unix socket", socket.ns, factor, format),
    faster("the same, tryRead into one buffer", into.ns, "Unix socket", socket.ns, factor, format),
  ];
}

export const benchmarks: Benchmarks = {
  "pipe/small": () => rows("64-byte", { size: 64, count: 200_000, socketCount: 5000 }, 10, rate),
  "pipe/large": () =>
    rows("64 KiB", { size: 65536, count: 2000, socketCount: 500 }, 2, (ns) => `${short(65536 / ns)} GB/s`),
};
