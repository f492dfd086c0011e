import { crossbar, ShmError } from "../index.ts";
import { isRunning } from "./bridge.ts";
import { Ledger } from "./ledger.ts";
import { Dialer, type Link } from "./link.ts";
import { durablePrefix } from "./local-bus.ts";
import { Names } from "./names.ts";
import { type ConnectOptions, forgetRules, redactor, refuse, type Settings, settingsOf } from "./options.ts";
import { explain, Store } from "./store.ts";

export interface ForgetOptions extends ConnectOptions {
  node: string;
}

export interface Forgotten {
  /** The topics in whose streams the node had a place. */
  readonly topics: string[];
  /** The durable positions that its bridge had left on this machine's bus. */
  readonly positions: number;
}

async function forgetOnServer(link: Link, settings: Settings): Promise<string[]> {
  const { region, node } = settings;
  const names = new Names(region);
  const store = new Store(link, names);
  if (await isRunning(link, names, node)) {
    throw new ShmError("IN_USE", `bridge of "${region}": node "${node}" is connected; stop its bridge first`);
  }
  const topics: string[] = [];
  try {
    // First, so that no sender makes its places again.
    await store.setKeeps(node, { patterns: [], batches: true, forgotten: true });
    for (const uri of (await store.topics()).keys()) {
      if (await store.removePlace(uri, node)) topics.push(uri);
      await store.removeIfUnused(uri);
    }
  } catch (error) {
    const reason = redactor(settings)(explain(error));
    throw new ShmError("SYSTEM", `bridge of "${region}": cannot forget node "${node}": ${reason}`);
  }
  return topics.sort();
}

function forgetHere({ region, node, location }: Settings): number {
  try {
    using subscriber = crossbar.Subscriber.connect(region, location);
    const names = subscriber.subscriptions().flatMap(({ durable }) => durable ?? []);
    const own = names.filter((name) => name.startsWith(durablePrefix(node)));
    for (const name of own) subscriber.removeDurable(name);
    return own.length;
  } catch (error) {
    if (error instanceof ShmError && error.code === "NOT_FOUND") return 0;
    throw error;
  }
}

/**
 * Gives up the places of a node that will not come back, and the messages that only it still needed. On the node's
 * own machine, it also removes what its bridge has left in shared memory. IN_USE while that bridge runs.
 */
export async function forget(options: ForgetOptions): Promise<Forgotten> {
  const settings = settingsOf(options, forgetRules);
  if (options.node === undefined) refuse("node is missing; name the node to forget");
  const ledger = new Ledger(settings.region, settings.node, settings.location);
  const dialer = new Dialer(settings);
  let link: Link | undefined;
  let forgotten: Forgotten | undefined;
  try {
    link = await dialer.dial(false, options.signal ?? new AbortController().signal, () => {});
    forgotten = { topics: await forgetOnServer(link, settings), positions: forgetHere(settings) };
    return forgotten;
  } finally {
    ledger.close(forgotten !== undefined);
    dialer.close();
    await link?.close();
  }
}
