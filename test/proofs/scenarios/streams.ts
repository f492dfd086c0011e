// What every kind of stream promises. Sender `a` sends the ids 20a + 1, 20a + 2 and so on.
import type { Outcome, Scenario, Stage } from "../../support/scheduler.ts";
import { check, checkWakeUps, orCode, valuesOf, when } from "./history.ts";
import type { Listener, Open, Sender } from "./links.ts";

const IDS = 20;
/** A receiver that has been hurried lets 15 calls pass before it next looks for the dead. */
const QUIET_TRIES = 20;
const senderOf = (id: number): number => Math.floor(id / IDS);
const range = (count: number, first = 0): number[] => Array.from({ length: count }, (_, index) => first + index);

/** By retrying, by sleeping on a futex, or for listeners by sleeping on a descriptor. */
type Waits = "retry" | "futex" | "bell";

function send(stage: Stage, sender: Sender, actor: number, count: number, waits: Waits = "retry"): void {
  for (const id of range(count, IDS * actor + 1)) {
    stage.note("sending", id);
    if (waits === "retry") while (!sender.trySend(id)) stage.idle();
    else sender.sendSync(id);
    stage.note("sent", id);
  }
}

/** Until `total` have come, the stream ends, or the senders are gone and nothing has come for several ticks. */
function listen(stage: Stage, listener: Listener, senders: number[], total: number, waits: Waits = "retry"): void {
  const receive = () => (waits === "futex" ? orCode("TIMEOUT", () => listener.recvSync()) : listener.tryRecv());
  const fd = waits === "bell" ? listener.fd() : undefined;
  for (let got = 0, quiet = 0; got + listener.lagged < total && quiet < QUIET_TRIES; ) {
    const areGone = senders.every((actor) => stage.isGone(actor));
    const id = orCode("ENDED", () => orCode("PUBLISHER_DEAD", receive));
    if (id === "PUBLISHER_DEAD") stage.note("orphaned");
    if (id === "ENDED") {
      stage.note("ended");
      break;
    }
    if (typeof id === "number") {
      stage.note("got", { id, lagged: listener.lagged });
      [got, quiet] = [got + 1, 0];
      continue;
    }
    if (areGone) quiet++;
    if (fd === undefined) stage.idle();
    else stage.poll(fd);
  }
  stage.note("lagged", listener.lagged);
  listener.close();
}

const idsOf = ({ history }: Outcome, listener: number): number[] =>
  valuesOf(history, "got", listener).map(({ id }) => id);

/** Nothing is invented, repeated or reordered: a send that finished before another began comes first. */
function checkOrder(outcome: Outcome, listener: number): void {
  const { history } = outcome;
  const ids = idsOf(outcome, listener);
  for (const [index, id] of ids.entries()) {
    check(when(history, "sending", senderOf(id), id) < history.length, `${id} was never sent`);
    check(ids.indexOf(id) === index, `${id} came twice`);
    const sent = when(history, "sent", senderOf(id), id);
    const overtaker = ids.slice(0, index).find((other) => sent < when(history, "sending", senderOf(other), other));
    check(overtaker === undefined, `${overtaker} came before ${id}`);
  }
}

function checkComplete(outcome: Outcome, listener: number, owed: number[]): void {
  const ids = idsOf(outcome, listener);
  const lost = owed.filter((id) => !ids.includes(id));
  const [lagged] = valuesOf(outcome.history, "lagged", listener);
  check(lost.length === 0 && lagged === 0, `lost messages on a lossless channel: [${lost}], with a lag of ${lagged}`);
}

/** A send that a death cut short may count or not. With one sender, each gap is known exactly. */
function checkLag(outcome: Outcome, listener: number, senders: number): void {
  const { history } = outcome;
  const got = valuesOf(history, "got", listener);
  const total = got.length + valuesOf(history, "lagged", listener)[0];
  const [least, most] = [valuesOf(history, "sent").length, valuesOf(history, "sending").length];
  check(total >= least && total <= most, `wrong lag: ${total} received or lost, of ${least} sent`);
  const isExact = senders > 1 || got.every(({ id, lagged }, index) => id === index + lagged + 1);
  check(isExact, "wrong lag: a gap was not reported in its place");
}

interface Traffic {
  readonly senders: number;
  readonly listeners: number;
  readonly each: number;
  readonly lossless: boolean;
  readonly waits?: Waits;
  /** Each sender opens only when the one before it has gone. */
  readonly inTurn?: boolean;
  /** Default: everybody. */
  readonly mortals?: number[];
  /** One more actor, which sends on another topic of the same pool. */
  readonly neighbour?: Open;
}

/** Senders, and listeners that are there from the start. */
export function traffic(open: Open, { senders, listeners, each, lossless, waits, ...more }: Traffic): Scenario {
  const { inTurn, mortals, neighbour } = more;
  const sending = (link: Open, actor: number) => (stage) => {
    const own = link(stage);
    let sender = inTurn && actor > 0 ? undefined : own.sender();
    return () => {
      while (sender === undefined && !stage.isGone(actor - 1)) stage.idle();
      sender ??= own.sender();
      send(stage, sender, actor, each, waits);
      sender.close();
    };
  };
  const listening = (stage) => {
    const listener = open(stage).listener();
    return () => listen(stage, listener, range(senders), senders * each, waits);
  };
  const actors = [...range(senders).map((actor) => sending(open, actor)), ...range(listeners).map(() => listening)];
  if (neighbour) actors.push((stage) => sending(neighbour, actors.length)({ ...stage, note: () => {} }));
  return {
    actors,
    mortals: mortals ?? range(actors.length),
    scene(stage) {
      const link = open(stage);
      return (outcome) => {
        const survivors = range(listeners, senders).filter((actor) => actor !== outcome.dead);
        for (const listener of survivors) {
          checkOrder(outcome, listener);
          if (lossless) checkComplete(outcome, listener, valuesOf(outcome.history, "sent"));
          else checkLag(outcome, listener, senders);
        }
        const orders = new Set(survivors.map((listener) => String(idsOf(outcome, listener))));
        check(!lossless || orders.size <= 1, "two listeners saw different streams");
        checkWakeUps(outcome);
        link.audit();
      };
    },
  };
}

/** A lossless listener joins senders that have had nobody to wait for. From its first message on, it misses none. */
export function joinInFlood(open: Open, senders: number, from: "oldest" | "next", dawdles = false): Scenario {
  const sending = (actor: number) => (stage) => {
    const sender = open(stage).sender();
    return () => {
      send(stage, sender, actor, 10 / senders);
      sender.close();
    };
  };
  const joining = (stage) => {
    const link = open(stage);
    return () => {
      const listener = link.listener(from);
      stage.note("joined");
      if (dawdles) stage.idle();
      listen(stage, listener, range(senders), Number.POSITIVE_INFINITY);
    };
  };
  return {
    actors: [...range(senders).map(sending), joining],
    mortals: range(senders + 1),
    scene(stage) {
      const link = open(stage);
      return (outcome) => {
        const { history, dead } = outcome;
        const [joined, ids] = [when(history, "joined", senders), idsOf(outcome, senders)];
        const isOwed = (id) =>
          when(history, "sending", senderOf(id), id) > joined ||
          ids.some((got) => senderOf(got) === senderOf(id) && got < id);
        checkOrder(outcome, senders);
        if (dead !== senders) checkComplete(outcome, senders, valuesOf(history, "sent").filter(isOwed));
        link.audit();
      };
    },
  };
}

/** A listener leaves or dies, and another takes its position. `mayLose` the one message that it died with. */
export function handOver(open: Open, mayLose: number): Scenario {
  return {
    actors: [
      (stage) => {
        const sender = open(stage).sender();
        return () => send(stage, sender, 0, 7);
      },
      (stage) => {
        const listener = open(stage).listener("kept");
        return () => listen(stage, listener, [0], 3);
      },
      (stage) => {
        const link = open(stage);
        return () => {
          while (!stage.isGone(1)) stage.idle();
          listen(stage, link.listener("kept"), [0], Number.POSITIVE_INFINITY);
        };
      },
    ],
    mortals: [0, 1],
    scene(stage) {
      open(stage);
      return (outcome) => {
        const first = idsOf(outcome, 1);
        const owed = valuesOf(outcome.history, "sent").filter((id) => !first.includes(id));
        checkOrder(outcome, 2);
        checkComplete(outcome, 2, owed.slice(outcome.dead === 1 ? mayLose : 0));
      };
    },
  };
}

/** Sender 0 ends while sender 1 opens, sends, and ends or closes. The end never cuts into a sender's messages. */
export function endAgainstOpen(open: Open, leaves: "end" | "close"): Scenario {
  const finish = (stage, sender, actor, how) => {
    send(stage, sender, actor, 2);
    stage.note("leaving");
    sender[how]();
    stage.note("left");
    sender.close();
  };
  return {
    actors: [
      (stage) => {
        const sender = open(stage).sender();
        return () => finish(stage, sender, 0, "end");
      },
      (stage) => {
        const link = open(stage);
        return () => {
          stage.note("opening");
          const sender = link.sender();
          stage.note("opened");
          finish(stage, sender, 1, leaves);
        };
      },
      (stage) => {
        const listener = open(stage).listener("wary");
        return () => listen(stage, listener, [0, 1], Number.POSITIVE_INFINITY);
      },
    ],
    mortals: [0, 1],
    scene(stage) {
      open(stage);
      return (outcome) => {
        const { history, dead } = outcome;
        const at = (what, actor) => when(history, what, actor);
        const hasEnded = at("ended", 2) < history.length;
        const wasOpen = at("opened", 1) < at("leaving", 0);
        const isInStream = wasOpen || !hasEnded || idsOf(outcome, 2).some((id) => senderOf(id) === 1);
        checkOrder(outcome, 2);
        checkComplete(outcome, 2, valuesOf(history, "sent", isInStream ? undefined : 0));
        if (dead !== undefined) return;
        const mayBeOrphaned = leaves === "close" ? Math.max(at("leaving", 0), at("leaving", 1)) : history.length;
        check(at("orphaned", 2) > mayBeOrphaned, "PUBLISHER_DEAD, though no sender had gone without an end");
        const wasAlone = at("left", 0) < at("opening", 1) || at("left", 1) < at("leaving", 0);
        check(hasEnded || !(leaves === "end" || wasAlone), "the stream never ended");
        const outlived = leaves === "close" && wasOpen && at("left", 0) < at("leaving", 1);
        check(!(hasEnded && outlived), "the stream ended, though its last sender only closed");
      };
    },
  };
}

/** Each actor creates or joins the region, and leaves it. Those that are there together share one region. */
export function comeAndGo(open: Open): Scenario {
  const visit = (actor: number) => (stage) => () => {
    const handles = [];
    const link = open({ ...stage, own: (handle) => handles.push(handle) && stage.own(handle) });
    const listener = link.listener();
    stage.note("joined");
    send(stage, link.sender(), actor, 1);
    stage.note("draining");
    for (let id = listener.tryRecv(); id !== undefined; id = listener.tryRecv()) stage.note("got", { id });
    stage.note("lagged", listener.lagged);
    handles[0].close();
  };
  return {
    actors: range(3).map(visit),
    mortals: range(3),
    scene: () => (outcome) => {
      const { history, dead } = outcome;
      for (const actor of range(3).filter((actor) => actor !== dead)) {
        const [joined, draining] = [when(history, "joined", actor), when(history, "draining", actor)];
        const isOwed = (id) =>
          when(history, "sending", senderOf(id)) > joined && when(history, "sent", senderOf(id)) < draining;
        checkComplete(outcome, actor, valuesOf(history, "sent").filter(isOwed));
      }
    },
  };
}
