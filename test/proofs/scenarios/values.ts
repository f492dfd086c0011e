// One value that is rewritten while others read it: a tism cell, and a crossbar topic's pinned block.
import { array, crossbar, f64, tism } from "../../../src/index.ts";
import type { Outcome, Scenario, Stage } from "../../support/scheduler.ts";
import { check, checkWakeUps, orCode, SLEEP } from "./history.ts";
import { idOf } from "./links.ts";

const WRITES = 10;

function writeAll(stage: Stage, write: (id: number) => void): void {
  for (let id = 2; id <= WRITES; id++) {
    stage.note("writing", id);
    write(id);
    stage.note("written", id);
  }
}

function readOnce(stage: Stage, read: () => number | undefined): number | undefined {
  stage.note("reading");
  const id = read();
  if (id !== undefined) stage.note("read", id);
  return id;
}

/** A read is no older than anything written or read before it began, and is not from the future. */
function checkRegister({ history }: Outcome): void {
  const floors = [];
  let [oldest, newest] = [1, 1];
  for (const { actor, what, value } of history) {
    if (what === "writing") newest = value;
    if (what === "reading") floors[actor] = oldest;
    if (what === "read") check(value >= floors[actor] && value <= newest, `stale or invented value: ${value}`);
    if (what === "read" || what === "written") oldest = Math.max(oldest, value);
  }
}

/** So large that a cell has its fewest spares, and the writer laps a reader. */
const WORDS = 1100;
const Wide = array(f64, WORDS);
const wideOf = (id: number) => new Array(WORDS).fill(id);
const fromCell = (value) => idOf([value[0], value[WORDS - 1]]);

const owner = (stage) => {
  const cell = stage.own(tism.create(stage.name, Wide, wideOf(1)));
  return () => writeAll(stage, (id) => cell.write(wideOf(id)));
};

const reader = (stage) => {
  const cell = stage.own(tism.open(stage.name, Wide));
  return () => {
    for (let reads = 0; reads < WRITES; reads++) readOnce(stage, () => fromCell(cell.read()));
  };
};

const sleeper = (stage) => {
  const cell = stage.own(tism.open(stage.name, Wide));
  const next = () => fromCell(cell.changedSync(SLEEP));
  return () => {
    for (let id: unknown = 0; id !== WRITES && id !== "TIMEOUT"; ) id = orCode("TIMEOUT", () => readOnce(stage, next));
  };
};

const cellScene = (stage) => (outcome) => {
  checkRegister(outcome);
  checkWakeUps(outcome);
  if (outcome.dead !== 0) return;
  stage.own(tism.create(stage.name, Wide, wideOf(99)));
  check(fromCell(stage.own(tism.open(stage.name, Wide)).read()) === 99, "a successor's value did not arrive");
};

const openBus = (stage) =>
  stage.own(
    crossbar.bus(stage.name, { maxTopics: 1, blockCount: 2, blockSize: 16, maxPublishers: 2, maxSubscribers: 2 }),
  );

function pinner(stage: Stage, bus): (id: number) => void {
  const publisher = bus.publisher();
  const topic = publisher.register("pinned");
  return (id) => {
    let loan;
    for (const next = () => orCode("PINNED", () => publisher.loanPinned(topic)); ; stage.idle()) {
      loan = next();
      if (loan !== "PINNED") break;
    }
    loan.bytes.fill(id, 0, 8);
    stage.step();
    loan.bytes.fill(id);
    loan.setLength(16);
    loan.publish();
  };
}

const pinnedReader = (stage) => {
  const stream = openBus(stage).subscriber().subscribe("pinned");
  const read = () => {
    using sample = stream.tryRecvPinned();
    const before = sample?.bytes[0];
    stage.step();
    return sample && idOf([before, ...sample.bytes]);
  };
  return () => {
    while (!stage.isGone(0)) if (readOnce(stage, read) === undefined) stage.idle();
  };
};

export const valueScenarios: Record<string, Scenario> = {
  "tism/write-against-read": { actors: [owner, reader, reader], mortals: [0], scene: cellScene },
  "tism/sleep": { actors: [owner, sleeper, sleeper], mortals: [0, 1], scene: cellScene },
  "crossbar/pinned": {
    actors: [
      (stage) => {
        const write = pinner(stage, openBus(stage));
        write(1);
        return () => writeAll(stage, write);
      },
      pinnedReader,
      pinnedReader,
    ],
    mortals: [0, 1],
    scene(stage) {
      const bus = openBus(stage);
      return (outcome) => {
        checkRegister(outcome);
        pinner(stage, bus)(99);
      };
    },
  },
};
