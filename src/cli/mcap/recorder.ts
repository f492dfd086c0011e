// From the messages of shmbus to the channels and messages of MCAP.

import { type Layout, nowNs, type StoredType, text } from "../../index.ts";
import type { Message, Stream } from "../channels/driver.ts";
import { type Form, formOf } from "../json/form.ts";
import { BadMessage } from "../json/read.ts";
import { METADATA_KEY, type Payload, WRAP_END, WRAP_START, writeDescription } from "./description.ts";
import { objectOf, schemaOfLayout, schemaOfValue } from "./schema.ts";
import type { Writer } from "./writer.ts";

interface Track {
  readonly payload: Payload;
  readonly form: Form;
  readonly channels: Partial<Record<Payload, number>>;
}

function payloadFor({ layout, encoding }: StoredType): Payload {
  const kind = (layout as Layout | undefined)?.kind;
  if (kind === "struct" || encoding === "json") return "json";
  return encoding === "text" || (kind !== undefined && kind !== "blob") ? "wrapped" : "raw";
}

/** A JSON type has no stored shape, so its first message stands for it. */
function schemaFor({ layout, encoding }: StoredType, payload: Payload, first: Uint8Array | undefined): object {
  if (encoding === "json") return (first && schemaOfValue(JSON.parse(text.decode(first)))) ?? {};
  const schema = layout === undefined ? { type: "string" } : schemaOfLayout(layout as Layout);
  return payload === "wrapped" ? objectOf([["value", schema]]) : schema;
}

export class Recorder {
  readonly #writer: Writer;
  readonly #raw: boolean;
  readonly #tracks = new WeakMap<Stream, Track>();
  /** By description, so that a channel that comes back as it was continues in the file. */
  readonly #channels = new Map<string, number>();
  readonly #schemas = new Map<string, number>();
  /** Times follow the monotonic clock from here, whatever the wall clock does later. */
  readonly #epoch = BigInt(Date.now()) * 1_000_000n - nowNs();

  constructor(writer: Writer, raw: boolean) {
    this.#writer = writer;
    this.#raw = raw;
  }

  /** Puts the channel in the file even if it stays silent. */
  declare(stream: Stream): void {
    const track = this.#trackOf(stream);
    this.#channelOf(stream, track, track.payload, undefined);
  }

  add({ stream, bytes, sequence, metadata, publishedNs }: Message): void {
    const logTime = this.#epoch + nowNs();
    const publishTime = publishedNs === undefined ? logTime : this.#epoch + publishedNs;
    const track = this.#trackOf(stream);
    if (metadata !== undefined) {
      const channel = this.#channelOf(stream, track, "metadata", undefined);
      this.#writer.addMessage(channel, sequence, logTime, publishTime, metadata);
    }
    let { payload } = track;
    let data: Uint8Array | string = bytes;
    try {
      if (payload !== "raw") {
        const json = track.form.toJson(bytes);
        if (stream.type.encoding !== "json") data = payload === "json" ? json : WRAP_START + json + WRAP_END;
      }
    } catch (error) {
      if (!(error instanceof BadMessage)) throw error;
      payload = "raw";
    }
    this.#writer.addMessage(this.#channelOf(stream, track, payload, bytes), sequence, logTime, publishTime, data);
  }

  #trackOf(stream: Stream): Track {
    let track = this.#tracks.get(stream);
    if (track === undefined) {
      track = { payload: this.#raw ? "raw" : payloadFor(stream.type), form: formOf(stream.type, "bare"), channels: {} };
      this.#tracks.set(stream, track);
    }
    return track;
  }

  #channelOf(stream: Stream, track: Track, payload: Payload, first: Uint8Array | undefined): number {
    track.channels[payload] ??= this.#addChannel(stream, payload, payload !== track.payload, first);
    return track.channels[payload];
  }

  #addChannel(stream: Stream, payload: Payload, isExtra: boolean, first: Uint8Array | undefined): number {
    const description = writeDescription(stream, payload);
    const isJson = payload === "json" || payload === "wrapped";
    const id =
      this.#channels.get(description) ??
      this.#writer.addChannel({
        topic: (stream.topic ?? stream.name) + (isExtra ? `#${payload}` : ""),
        schemaId: isJson ? this.#addSchema(stream.type.id, schemaFor(stream.type, payload, first)) : 0,
        messageEncoding: isJson ? "json" : "bytes",
        metadata: new Map([[METADATA_KEY, description]]),
      });
    this.#channels.set(description, id);
    return id;
  }

  #addSchema(name: string, schema: object): number {
    const source = JSON.stringify(schema);
    const key = `${name}\0${source}`;
    const id =
      this.#schemas.get(key) ?? this.#writer.addSchema({ name, encoding: "jsonschema", data: Buffer.from(source) });
    this.#schemas.set(key, id);
    return id;
  }
}
