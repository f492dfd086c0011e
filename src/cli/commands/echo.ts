import { fstatSync } from "node:fs";
import { isPattern } from "../channels/crossbar.ts";
import type { Message, Stream } from "../channels/driver.ts";
import { Watch, watchOptions } from "../channels/watch.ts";
import { type Command, Failure } from "../command.ts";
import { wrap } from "../json/envelope.ts";
import { type Form, formOf } from "../json/form.ts";
import { BadMessage } from "../json/read.ts";
import { isInteractive, note, progress, warn, write } from "../terminal.ts";
import { counted, grouped, plain, quote } from "../text.ts";
import { statedType, typeToUse } from "../type-option.ts";

const MOST_WARNINGS = 10;

export default {
  args: ["<name>", "[topic]"],
  options: {
    ...watchOptions,
    type: { value: "TYPE", help: "Show untyped bytes as text or json, instead of base64" },
  },
  details:
    "Prints one line of JSON for each message. It holds no publisher back, and says what it missed. With no topic, " +
    'or one that ends in "*", the lines of a crossbar bus are {"topic":…,"value":…}.',
  examples: ["shmbus echo prices --from oldest --count 10", "shmbus echo robot '/camera/*'"],
  async run(invocation): Promise<void> {
    const stated = statedType(invocation);
    using watch = new Watch(invocation, false);
    const wraps = isPattern(watch.target.topic);
    const forms = new WeakMap<Stream, Form>();
    let lines = "";
    let unreadable = 0;

    const take = ({ stream, bytes, sequence, metadata }: Message): void => {
      const { name, topic, type } = stream;
      if (!forms.has(stream)) forms.set(stream, formOf(typeToUse(type, stated)));
      try {
        const value = (forms.get(stream) as Form).toJson(bytes);
        lines += `${plain(wraps && topic !== undefined ? wrap({ topic, value, metadata }) : value)}\n`;
      } catch (error) {
        if (!(error instanceof BadMessage)) throw error;
        if (++unreadable <= MOST_WARNINGS) warn(`message ${sequence} of ${quote(topic ?? name)}: ${error.message}`);
      }
    };
    const flush = (): Promise<void> | undefined => {
      const text = lines;
      lines = "";
      return text === "" ? undefined : write(text);
    };

    if (!(await watch.open())) return;
    if (isInteractive(process.stderr)) note(`Watching ${quote(watch.target.name)}; Ctrl-C stops.`, "dim");
    {
      using _ = fstatSync(process.stdout.fd).isFile() ? progress(() => counted(watch.received, "message")) : undefined;
      await watch.run({ take, flush });
    }
    if (watch.missed > 0)
      note(`Showed ${counted(watch.received - unreadable, "message")}; missed ${grouped(watch.missed)}.`);
    if (unreadable > 0) throw new Failure(`${counted(unreadable, "message")} did not fit the type and went unshown`);
  },
} satisfies Command;
