// What users have without shmbus, as variants of a duel.
import type { Socket } from "bun";
import type { Stage, Variant } from "./duel.ts";
import { check } from "./figures.ts";
import { floor, now } from "./floor.ts";

type AnyStage = Stage<unknown>;

export function floorRoundTrip({ side }: AnyStage, count = 5000): Variant {
  return { count, run: (count) => check((side === 0 ? floor.floor_ping : floor.floor_pong)(count) === 0, "floor") };
}

export function floorStream({ side }: AnyStage, count = 200_000): Variant {
  return { count, run: (count) => check((side === 0 ? floor.floor_receive : floor.floor_send)(count) === 0, "floor") };
}

/** Long enough for the other side to have stopped polling and gone to sleep. */
export function letPeerSleep(): void {
  for (const end = now() + 250_000; now() < end; );
}

/** Side 1 streams `message(i)` to side 0 over Bun.spawn's IPC. */
export function ipcStream(
  { side, ipc }: AnyStage,
  count = 4000,
  message = (a: number): { a: number } => ({ a, b: 1, c: 2 }) as { a: number },
): Variant {
  const run = (count: number): Promise<unknown> =>
    new Promise((resolve) => {
      let received = 0;
      ipc.onMessage = (value) => {
        if (side === 1) return resolve(undefined);
        check((value as { a: number }).a === received, "IPC order");
        if (++received === count) resolve(ipc.send("done"));
      };
      for (let i = 0; side === 1 && i < count; i++) ipc.send(message(i));
    });
  return { count, run };
}

export function ipcRoundTrip({ side, ipc }: AnyStage, count = 200): Variant {
  const run = (count: number, samples: number[]): Promise<void> =>
    new Promise((resolve) => {
      let done = 0;
      let start = now();
      ipc.onMessage = (value) => {
        check((value as { a: number }).a === done++, "IPC order");
        if (side === 0) samples.push(now() - start);
        start = now();
        if (side === 1 || done < count) ipc.send(side === 1 ? value : { a: done, b: 1, c: 2 });
        if (done === count) resolve();
      };
      if (side === 0) ipc.send({ a: 0, b: 1, c: 2 });
    });
  return { count, run };
}

/** A Worker of side 0, on side 1's core, streams to it with postMessage. */
export function postMessageStream({ side }: AnyStage, count = 20_000): Variant {
  const worker = side === 0 ? new Worker(`${import.meta.dir}/poster.ts`) : undefined;
  const run = (count: number): Promise<void> | undefined =>
    worker &&
    new Promise((resolve) => {
      let received = 0;
      worker.onmessage = ({ data }) => {
        check(data.a === received, "postMessage order");
        if (++received === count) resolve();
      };
      worker.postMessage({ order: "post", count });
    });
  return { count, run };
}

export interface Link {
  /** Writes all of `bytes`, now or as the socket drains. */
  write(bytes: Uint8Array): void;
  /** Resolves when everything written has left. */
  flushed(): Promise<void> | undefined;
  onData: (bytes: Uint8Array) => void;
}

/** A Unix socket between the two sides. */
export async function socketLink({ side, dir, meet }: AnyStage, name = "socket"): Promise<Link> {
  const opened = Promise.withResolvers<Socket>();
  const backlog: Uint8Array[] = [];
  let emptied: (() => void) | undefined;
  const flush = (socket: Socket): void => {
    for (let bytes = backlog.shift(); bytes !== undefined; bytes = backlog.shift()) {
      const written = socket.write(bytes);
      if (written === bytes.length) continue;
      backlog.unshift(bytes.subarray(written));
      return;
    }
    emptied?.();
  };
  const link: Link = {
    write: (bytes) => void (backlog.push(bytes) === 1 && flush(socket)),
    flushed: () => (backlog.length === 0 ? undefined : new Promise((resolve) => (emptied = resolve))),
    onData: () => {},
  };
  const handlers = { open: opened.resolve, drain: flush, data: (_: Socket, bytes: Uint8Array) => link.onData(bytes) };
  const options = { unix: `${dir}/${name}`, socket: handlers };
  if (side === 0) Bun.listen(options);
  meet();
  if (side === 1) await Bun.connect(options);
  const socket = await opened.promise;
  return link;
}

/** Side 0 sends `size` bytes and side 1 sends as many back. */
export function socketRoundTrip({ side }: AnyStage, link: Link, size = 24, count = 200): Variant {
  const message = new Uint8Array(size);
  const run = async (count: number, samples: number[]): Promise<void> => {
    await new Promise<void>((resolve) => {
      let [done, bytes, start] = [0, 0, now()];
      link.onData = ({ length }) => {
        bytes += length;
        if (bytes < size) return;
        check(bytes === size, "socket length");
        if (side === 0) samples.push(now() - start);
        [bytes, start] = [0, now()];
        if (++done < count || side === 1) link.write(message);
        if (done === count) resolve();
      };
      if (side === 0) link.write(message);
    });
    await link.flushed();
  };
  return { count, run };
}

/**
 * How long an idle side 0 takes to hear from side 1, which sends the time. `receive` gives that time;
 * side 0 acknowledges through the floor, so that each wake finds it asleep.
 */
export function wakeUp(
  { side }: AnyStage,
  send: (time: number) => void,
  receive: () => number | Promise<number>,
  count = 40,
): Variant {
  const run = async (count: number, samples: number[]): Promise<void> => {
    for (let i = 0; i < count; i++) {
      if (side === 0) {
        floor.floor_put();
        const sent = receive();
        samples.push(-(typeof sent === "number" ? sent : await sent) + now());
      } else {
        while (floor.floor_get() === 0);
        letPeerSleep();
        send(now());
      }
    }
  };
  return { count, run };
}

export function socketWakeUp(stage: AnyStage, link: Link): Variant {
  const message = Buffer.alloc(24);
  const send = (time: number): void => {
    message.writeDoubleLE(time);
    link.write(message);
  };
  const receive = (): Promise<number> =>
    new Promise((resolve) => {
      link.onData = (bytes) => resolve((bytes as Buffer).readDoubleLE(0));
    });
  return wakeUp(stage, send, receive);
}
