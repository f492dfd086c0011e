// From the channels and messages of MCAP to those of shmbus.

import { json, type Location, storeType, text } from "../../index.ts";
import { topicMatches } from "../channels/crossbar.ts";
import { BYTES, type Outlet, type Sink, type Stream } from "../channels/driver.ts";
import { drivers } from "../channels/find.ts";
import type { Outlets } from "../channels/outlets.ts";
import { formOf } from "../json/form.ts";
import { BadMessage } from "../json/read.ts";
import { note } from "../terminal.ts";
import { quote } from "../text.ts";
import type { ChannelDefinition, Definitions } from "./definitions.ts";
import { type Description, parseDescription, WRAP_END, WRAP_START } from "./description.ts";

const FEWEST_TOPICS = 256;

export interface PlayerOptions {
  readonly location: Location;
  /** Instead of the recorded name. */
  readonly name: string | undefined;
  /** The bus for channels of other writers, without `name`. */
  readonly fallbackName: string;
  /** Patterns; none means all. */
  readonly topics: readonly string[];
  readonly signal: AbortSignal;
}

/** Where the messages of one MCAP channel go. */
export interface Route {
  /** False if what it takes is no message of its own. */
  readonly counts: boolean;
  send(data: Uint8Array): Promise<unknown> | undefined;
}

interface Destination {
  readonly sink: Sink;
  readonly outlet: Outlet;
  metadata?: Uint8Array;
}

const NOWHERE: Route = { counts: false, send: () => undefined };

function decoderFor({ payload, type }: Description): (data: Uint8Array) => Uint8Array {
  if (payload === "raw" || type.encoding === "json") return (data) => data;
  const form = formOf(type);
  return (data) => {
    const source = text.decode(data);
    if (payload === "json") return form.fromJson(source);
    if (!source.startsWith(WRAP_START) || !source.endsWith(WRAP_END)) throw new BadMessage('it is not {"value":…}');
    return form.fromJson(source.slice(WRAP_START.length, -WRAP_END.length));
  };
}

export class Player {
  readonly routes = new Map<number, Route>();
  readonly #definitions: Definitions;
  readonly #outlets: Outlets;
  readonly #options: PlayerOptions;
  readonly #regions = new Map<string, { sink: Sink; destinations: Map<string | undefined, Destination> }>();
  readonly #foreignTypes = new Map<string, string>();

  constructor(definitions: Definitions, outlets: Outlets, options: PlayerOptions) {
    this.#definitions = definitions;
    this.#outlets = outlets;
    this.#options = options;
  }

  /** Makes the channel. Gives a promise if it has to wait for subscribers. */
  open(channel: ChannelDefinition): Promise<void> | undefined {
    const { topics, name, signal } = this.#options;
    const recorded = channel.description === undefined ? undefined : parseDescription(channel.description);
    const label = recorded ? (recorded.topic ?? recorded.name) : channel.topic;
    if (topics.length > 0 && !topics.some((pattern) => topicMatches(pattern, label))) {
      this.routes.set(channel.id, NOWHERE);
      return undefined;
    }
    const original = recorded ?? this.#describeForeign(channel);
    const description = { ...original, name: name ?? original.name };
    const known = this.#destinationOf(description);
    const destination = known ?? this.#create(description);
    if (description.payload === "metadata") {
      const keep = (data: Uint8Array): undefined => {
        destination.metadata = new Uint8Array(data);
      };
      this.routes.set(channel.id, { counts: false, send: keep });
    } else {
      const decode = decoderFor(description);
      const send = (data: Uint8Array): Promise<unknown> | undefined =>
        destination.outlet.send(decode(data), signal, destination.metadata);
      this.routes.set(channel.id, { counts: true, send });
    }
    return destination === known ? undefined : this.#outlets.add(destination.sink, destination.outlet, label);
  }

  /** A channel that was replaced by one of another type during the recording is replaced here too. */
  #destinationOf({ kind, name, topic, type }: Stream): Destination | undefined {
    const key = `${kind} ${name}`;
    const region = this.#regions.get(key);
    const destination = region?.destinations.get(topic);
    if (region === undefined || destination === undefined || destination.outlet.type.id === type.id) return destination;
    this.#outlets.close(region.sink);
    this.#regions.delete(key);
    this.routes.clear();
    return undefined;
  }

  #create(stream: Stream): Destination {
    const { kind, name, topic } = stream;
    let region = this.#regions.get(`${kind} ${name}`);
    if (region === undefined) {
      region = {
        sink: this.#outlets.own(drivers[kind].create(stream, this.#options.location)),
        destinations: new Map(),
      };
      this.#regions.set(`${kind} ${name}`, region);
      note(`Replaying to ${quote(name)} (${kind}).`, "dim");
    }
    const destination = { sink: region.sink, outlet: region.sink.outlet(topic, stream) };
    region.destinations.set(topic, destination);
    return destination;
  }

  /** A reliable topic of JSON or bytes. MCAP lets one topic have several types, which a bus does not. */
  #describeForeign({ id, topic, encoding, schemaId }: ChannelDefinition): Description {
    const { schemaNames, channels } = this.#definitions;
    const schemaName = schemaNames.get(schemaId) ?? "";
    const identity = `${encoding} ${schemaName}`;
    const clashes = (this.#foreignTypes.get(topic) ?? identity) !== identity;
    if (!clashes) this.#foreignTypes.set(topic, identity);
    const uri = clashes || topic === "" || topic.endsWith("*") ? `${topic}#${id}` : topic;
    if (uri !== topic) note(`Channel ${id} of the file goes to the topic ${quote(uri)}.`);
    return {
      kind: "crossbar",
      name: this.#options.fallbackName,
      topic: uri,
      payload: "raw",
      type:
        encoding === "json" ? storeType(json(["", "bytes", "text"].includes(schemaName) ? "json" : schemaName)) : BYTES,
      options: { maxTopics: Math.max(FEWEST_TOPICS, channels.size) },
      topicOptions: { reliable: true },
    };
  }
}
