import { describe, expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { bytes, crossbar, json, notify, photon, pipe, text, tism, u32 } from "../../src/index.ts";
import { sandbox, until } from "../support/sandbox.ts";
import { AWKWARD, commandIn, Everything, lines, range, Tick } from "./support.ts";

const box = sandbox();
const { run, start, fails, path, joined } = commandIn(box);
const channel = (name, type, options = {}) => box.own(photon.channel(name, type, { dir: box.dir, ...options }));
const bus = (name, options = {}) => box.own(crossbar.bus(name, { dir: box.dir, blockSize: 1024, ...options }));
const shell = (script) => ({ prefix: ["bash", "-o", "pipefail", "-c", script, "bash"] });

describe("echo | pub reproduces every value", () => {
  test("photon, through a real pipe", async () => {
    channel("from", Everything).publisher().publishBatch(AWKWARD);
    const copy = channel("to", Everything).subscribe();
    await run([], shell(`"$@" echo from --from oldest -n ${AWKWARD.length} | "$@" pub to`));
    expect([...copy.drain()]).toEqual(AWKWARD);
  });

  test("every topic of a crossbar bus, with metadata", async () => {
    const custom = { id: "proto", encode: (value) => value, decode: (value) => new Uint8Array(value) };
    const topics = [
      ["/struct", Everything, AWKWARD],
      ["/json", json("any"), [[1, 2], null, { é: "\x9b" }]],
      ["/text", text, ["", "ü\n"]],
      ["/bytes", bytes, [new Uint8Array(0), new Uint8Array(range(5000))]],
      ["/custom", custom, [new Uint8Array([1])]],
    ];
    const [from, to] = [bus("from").publisher(), bus("to")];
    const registrar = to.publisher();
    const copies = topics.map(([uri, type, values]) => {
      const topic = from.registerTyped(uri, type);
      for (const value of values) from.publish(topic, value);
      registrar.registerTyped(uri, type);
      return to.subscriber().subscribeTyped(uri, type);
    });
    const loan = from.loan(from.register("/meta", { metadataSize: 2 }), 0);
    loan.metadata.set([8, 9]);
    loan.publish();
    registrar.register("/meta", { metadataSize: 2 });
    const meta = to.subscriber().subscribe("/meta");

    const { stdout, values } = await run("echo from --from oldest --count 14");
    expect(values).toContainEqual({ topic: "/text", value: "ü\n" });
    await run("pub to", { input: stdout });
    expect(copies.map((copy) => Array.from(copy.drain(), ({ value }) => value))).toEqual(topics.map((one) => one[2]));
    expect([...meta.tryRecv().metadata]).toEqual([8, 9]);
  });

  test("pipe, as base64 or as text", async () => {
    const [from, to] = ["from", "to"].map((name) => box.own(pipe.channel(name, 4096, { dir: box.dir })));
    const reader = to.strongReader();
    from.strongWriter().tryWrite(Buffer.from("é"));
    from.end();
    for (const [flags, expected] of [
      ["", '"w6k="\n'],
      [" --type text", '"é"\n'],
    ]) {
      expect((await run(`echo from --from oldest${flags}`)).stdout).toBe(expected);
      await run(`pub to${flags}`, { input: expected });
      expect(Buffer.from(reader.tryReadFrame().bytes).toString()).toBe("é");
    }
  });

  test("tism, once the cell has no owner", async () => {
    box.own(tism.create("from", Everything, AWKWARD[1], { dir: box.dir }));
    const owner = tism.create("to", Everything, AWKWARD[0], { dir: box.dir, persist: true });
    const reader = box.own(tism.open("to", Everything, { dir: box.dir }));
    const input = (await run("echo from -n 1")).stdout;
    expect(await fails("pub to", { input })).toContain("[IN_USE]");
    owner.close();
    await run("pub to", { input });
    await until(() => Bun.deepEquals(reader.read(), AWKWARD[1], true));
  });
});

describe("echo", () => {
  test("holds no publisher back, and counts exactly what it missed", async () => {
    const publisher = channel("fast", u32, { capacity: 8, bounded: true }).publisher();
    publisher.publish(0);
    const echo = start("echo fast --from oldest");
    await echo.says("0\n", "stdout");
    expect(publisher.subscriberCount).toBe(0);
    for (const value of range(99_999, 1)) publisher.publish(value);
    publisher.end();
    const { values, stderr } = await echo.exits();
    const missed = Number(/; missed ([\d,]+)\./.exec(stderr)[1].replaceAll(",", ""));
    expect([values.length + missed, values.at(-1)]).toEqual([100_000, 99_999]);
  });

  test("holds no block while its own reader is stuck", async () => {
    const publisher = bus("bus", { blockCount: 1, blockSize: 1 << 20, fixedSize: true }).publisher();
    const topic = publisher.register("/big", { reliable: true });
    publisher.publish(topic, new Uint8Array(1 << 20));
    const echo = start("echo bus /big --from oldest", shell('exec 3<&0; "$@" | { head -c 1; read -r _ <&3; }'));
    await echo.says('"', "stdout");
    expect(publisher.publish(topic, new Uint8Array(1))).toBe(2);
    echo.process.stdin.write("\n");
    await echo.process.stdin.end();
    await echo.exits();
  });

  test("counts the writes of a tism cell that it did not see", async () => {
    const cell = box.own(tism.create("cell", u32, 0, { dir: box.dir }));
    const echo = start("echo cell");
    await echo.says("0\n", "stdout");
    for (const value of range(900, 1)) cell.write(value);
    await echo.says("900\n", "stdout");
    const { values, stderr } = await echo.interrupt();
    expect(values.length + Number(/; missed (\d+)/.exec(stderr)?.[1] ?? 0)).toBe(901);
  });

  test("waits for a channel, lets a publisher of another type replace it, and follows", async () => {
    const echo = start("echo later --wait");
    await echo.says("Waiting");
    const first = channel("later", u32);
    first.publisher().publish(1);
    await echo.says("1\n", "stdout");
    first.close();
    const publisher = channel("later", Tick).publisher();
    publisher.publish({ id: 2, price: 3 });
    await echo.says("price", "stdout");
    expect((await echo.interrupt()).values).toEqual([1, { id: 2, price: 3 }]);
  });

  test("lets a crossbar publisher come back with another type", async () => {
    const first = bus("bus");
    const publisher = first.publisher();
    publisher.publish(publisher.registerTyped("/a", u32), 1);
    const echo = start("echo bus /a --from oldest");
    await echo.says("1\n", "stdout");
    first.close();
    const successor = bus("bus").publisher();
    successor.publish(successor.registerTyped("/a", text), "two");
    await echo.says("two", "stdout");
    expect((await echo.interrupt()).values).toEqual([1, "two"]);
  });

  test("ends cleanly on a closed pipe, on Ctrl-C under a flood, and after --duration", async () => {
    const flood = box.spawn(({ shmbus, say }) => {
      const publisher = shmbus.photon.channel("flood", shmbus.u32).publisher();
      say();
      for (;;) publisher.publish(7);
    });
    await flood.next();
    expect((await run("echo flood", shell('"$@" | head -n 1'))).stdout).toBe("7\n");
    const echo = start("echo flood");
    await echo.says("7\n", "stdout");
    expect((await echo.interrupt()).stdout).toEndWith("7\n");
    await run("echo flood --duration 0.05");
  });

  test("fails if its output cannot be written", async () => {
    channel("one", u32).publisher().publish(1);
    expect(await fails("echo one --from oldest", shell('"$@" 1</dev/null'))).toContain("standard output");
  });

  test("passes over a message that does not fit its type, and fails at the end", async () => {
    const publisher = bus("bus").publisher();
    const topic = publisher.registerTyped("/a", json("any"));
    const loan = publisher.loan(topic);
    loan.setData(Buffer.from("{oops"));
    loan.publish();
    publisher.publish(topic, 5);
    const { stdout, stderr } = await start("echo bus /a --from oldest -n 2").exits(1);
    expect(stdout).toBe("5\n");
    expect(stderr).toContain('message 1 of "/a": it is not JSON');
  });

  test("says what is wrong with the name", async () => {
    channel("prices", u32);
    box.own(new notify.Notify("bell", { dir: box.dir }));
    writeFileSync(path("shmbus.junk"), "junk");
    const said = await Promise.all([
      fails("echo price"),
      fails("echo prices /a", {}, 2),
      fails("echo bell"),
      fails("echo junk"),
    ]);
    const expected = ['did you mean "prices"?', "has no topics", "works on photon, crossbar", "[CORRUPT]"];
    expect(said).toEqual(expected.map((part) => expect.stringContaining(part)));
  });
});

describe("pub", () => {
  const ticks = range(3).map((id) => ({ id, price: id / 2 }));

  test("takes a pretty-printed array in UTF-16 with CRLF", async () => {
    const subscriber = channel("ticks", Tick).subscribe();
    const source = `\ufeff${JSON.stringify(ticks, undefined, 2).replaceAll("\n", "\r\n")}`;
    writeFileSync(path("in.json"), source, "utf16le");
    const { stdout, stderr } = await run("pub ticks --file in.json");
    expect([stdout, stderr, ...subscriber.drain()]).toEqual(["", "Published 3 messages.\n", ...ticks]);
  });

  test("names a bad line and its field, and how many went out", async () => {
    const subscriber = channel("ticks", Tick).subscribe();
    expect(await fails("pub ticks --end", { input: `${lines(ticks)}\n{"id":-1,"price":0}\n${lines(ticks)}` })).toBe(
      "error: line 5: field id must be an integer from 0 to 4294967295 (u32), not -1 (3 messages went out before it)\n",
    );
    expect([...subscriber.drain(), subscriber.tryRecv()]).toEqual([...ticks, undefined]);
  });

  test("waits for subscribers and for room, and ends the stream on request", async () => {
    const narrow = channel("narrow", u32, { capacity: 2, bounded: true });
    const pub = start("pub narrow --subscribers 1 --end", { input: lines(range(500)) });
    await pub.says("Waiting");
    expect(await Array.fromAsync(narrow.subscribe())).toEqual(range(500));
    await pub.exits();
  });

  test("publishes each line as it comes, no faster than --rate, and stops at Ctrl-C", async () => {
    const stream = bus("bus").subscriber().subscribeTyped("/new", json("order"));
    const pub = start("pub bus /new --type json:order --rate 10");
    await joined(pub, "bus");
    const began = performance.now();
    pub.process.stdin.write(lines([{}, {}, {}]));
    await pub.process.stdin.flush();
    for (const _ of range(3)) await stream.recv();
    expect(performance.now() - began).toBeGreaterThan(199);
    expect((await pub.interrupt()).stderr).toBe("Published 3 messages.\n");
  });

  test("creates nothing, and says why it cannot publish", async () => {
    channel("taken", u32).publisher();
    bus("bus").publisher().register("/camera");
    box.own(pipe.channel("full", 64, { dir: box.dir, backpressure: "drop" })).strongReader();
    const cases = [
      ["pub none", "1", "[NOT_FOUND]"],
      ["pub taken", "1", "[IN_USE]"],
      ["pub bus /camra", '""', 'did you mean "/camera"?'],
      ["pub bus", '""', 'needs the fields "topic" and "value"'],
      ["pub bus /camera --file none.json", "", 'cannot read "none.json"'],
      ["pub bus /camera --file .", "", 'cannot read "."'],
      ["pub full", lines(Array(50).fill("AAAA")), "a full pipe dropped"],
    ];
    const said = await Promise.all(cases.map(([args, input]) => fails(args, { input })));
    expect(said).toEqual(cases.map(([, , part]) => expect.stringContaining(part)));
    expect(box.files()).not.toContain("shmbus.none");
  });
});
