import { basename, extname } from "node:path";
import { failureAt, Outlets, outletOptions } from "../channels/outlets.ts";
import { type Command, Failure, type Invocation, UsageError } from "../command.ts";
import { fileFailure } from "../files.ts";
import { McapFile } from "../mcap/file.ts";
import { Player, type Route } from "../mcap/player.ts";
import { Timeline } from "../mcap/timeline.ts";
import { Pace } from "../pace.ts";
import { note, progress, warn } from "../terminal.ts";
import { counted, quote } from "../text.ts";

/** Between the rounds of a loop, if the recording gives no interval to go by. */
const DEFAULT_GAP_MS = 1000;

function rateOf({ text, number }: Invocation): number {
  try {
    return text("rate") === "max" ? Infinity : (number("rate") ?? 1);
  } catch {
    throw new UsageError(`--rate must be a number above 0 or max, not ${quote(text("rate") as string)}`);
  }
}

function percent(share: number): string {
  return `${Math.floor(100 * share)}%`;
}

async function openFile(path: string, signal: AbortSignal): Promise<McapFile> {
  try {
    const file = new McapFile(path);
    const pace = new Pace(signal);
    let position = 0;
    using _ = progress(() => `Reading ${quote(path)}: ${percent(position / file.size)}`);
    for (position of file.outline()) await pace.until(0);
    return file;
  } catch (error) {
    throw error instanceof Failure
      ? new Failure(`cannot replay ${quote(path)}: ${error.message}`)
      : fileFailure("read", path, error);
  }
}

class Replay {
  sent = 0;
  readonly timeline: Timeline;
  readonly #player: Player;
  readonly #rate: number;
  readonly #pace: Pace;
  /** Where the current round starts, in recorded time. */
  #roundMs = 0;

  constructor(file: McapFile, player: Player, rate: number, signal: AbortSignal) {
    this.timeline = new Timeline(file);
    this.#player = player;
    this.#rate = rate;
    this.#pace = new Pace(signal);
  }

  /** Plays the file once. False if that sent nothing. */
  async round(): Promise<boolean> {
    const { routes } = this.#player;
    let origin: bigint | undefined;
    let ms = 0;
    let count = 0;
    for (const { channel, logTime, data } of this.timeline.entries()) {
      const opening = routes.has(channel.id) ? undefined : this.#player.open(channel);
      const route = routes.get(channel.id) as Route;
      if (route.counts) {
        origin ??= logTime;
        ms = Math.max(ms, Number(logTime - origin) / 1e6);
      }
      if (opening !== undefined) await opening.then(() => this.#pace.restart());
      const due = this.#pace.until((this.#roundMs + ms) / this.#rate);
      if (due !== undefined) await due;
      const sending = route.send(data);
      if (sending !== undefined) await sending;
      if (!route.counts) continue;
      this.sent++;
      count++;
    }
    this.#roundMs += ms + (ms > 0 ? ms / (count - 1) : DEFAULT_GAP_MS);
    return count > 0;
  }
}

export default {
  args: ["<file>"],
  options: {
    rate: { value: "X", help: "Play X times as fast; max does not wait (default: 1)" },
    loop: { help: "Start again at the end, until Ctrl-C" },
    name: { value: "NAME", help: "Publish under this name instead of the recorded one" },
    topic: { value: "TOPIC", repeats: true, help: 'Only this topic, or those before a "*"; may be repeated' },
    ...outletOptions,
  },
  details:
    "Creates the recorded channels, or joins them if they exist. The channels of other MCAP writers become " +
    "reliable topics of a crossbar bus that is named after the file.",
  examples: ["shmbus replay run.mcap --loop", "shmbus replay run.mcap --rate max --subscribers 1 --end"],
  async run(invocation): Promise<void> {
    const { args, location, signal } = invocation;
    const path = args[0] as string;
    const rate = rateOf(invocation);
    const topics = invocation.texts("topic");
    using outlets = new Outlets(invocation);
    using file = await openFile(path, signal);
    const names = { name: invocation.text("name"), fallbackName: basename(path, extname(path)) };
    const player = new Player(file.definitions, outlets, { location, topics, signal, ...names });
    const replay = new Replay(file, player, rate, signal);
    const isDamaged = file.cutAt !== undefined && file.hasEnd;
    if (file.cutAt !== undefined && !isDamaged) warn(`${quote(path)} has no proper end; replaying what it holds`);
    try {
      using _ = progress(() => `${counted(replay.sent, "message")}, ${percent(replay.timeline.progress)} of the file`);
      while ((await replay.round()) && invocation.flag("loop") && !isDamaged);
      if (isDamaged) throw new Failure(`the record at byte ${file.cutAt} is damaged`);
    } catch (error) {
      if (!signal.aborted) throw failureAt(`cannot replay ${quote(path)}`, error, replay.sent - outlets.dropped);
    }
    if (replay.sent === 0 && topics.length > 0 && !signal.aborted) {
      throw new Failure(`${quote(path)} has no message on ${topics.map(quote).join(" or ")}`);
    }
    note(`Replayed ${counted(replay.sent - outlets.dropped, "message")}.`);
    outlets.finish();
  },
} satisfies Command;
