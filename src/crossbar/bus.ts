import { checkOptions, type Handle, subjectOf } from "../core/index.ts";
import { createHub, type Hub, kind } from "./hub.ts";
import { type Config, configRules, type Settings } from "./options.ts";
import { Publisher } from "./publisher.ts";
import { Subscriber } from "./subscriber.ts";

/** A handle on a bus. Closing it closes the endpoints made from it. */
export class Bus implements Handle {
  readonly name: string;
  /** The options that its creator fixed, defaults included. */
  readonly config: Settings;
  readonly #hub: Hub;

  /** Use `crossbar.bus()`. */
  constructor(hub: Hub) {
    this.name = hub.region.name;
    this.config = { ...hub.tables.settings };
    this.#hub = hub;
  }

  publisher(): Publisher {
    return new Publisher(this.#hub, false);
  }

  subscriber(): Subscriber {
    return new Subscriber(this.#hub, false);
  }

  close(): void {
    this.#hub.region.close();
  }

  [Symbol.dispose](): void {
    this.close();
  }
}

/** Creates the region or joins it, in any order and with no owner. A stated option that differs is CONFIG_MISMATCH. */
export function bus(name: string, config: Config = {}): Bus {
  const subject = subjectOf(kind, name);
  checkOptions(subject, config, configRules);
  return new Bus(createHub(subject, name, config));
}
