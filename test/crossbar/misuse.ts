// Compiled by misuse.test.ts, never run.

import { expectTypeOf } from "bun:test";
import { crossbar, f64, json, photon, struct, text, u32 } from "../../src/index.ts";

type Bytes = Uint8Array<ArrayBuffer>;
const Point = struct({ x: f64, y: f64 });
const Order = json<{ id: number }>("order");

const bus = crossbar.bus("x");
const [pub, sub] = [bus.publisher(), bus.subscriber()];
const raw = pub.register("raw");
const points = pub.registerTyped("points", Point);
const orders = pub.registerTyped("orders", Order);

expectTypeOf(pub.loanTyped(points).value).toEqualTypeOf<{ x: number; y: number }>();
expectTypeOf(pub.loan(orders).bytes).toEqualTypeOf<Bytes>();
expectTypeOf(pub.loan(raw).metadata).toEqualTypeOf<Bytes>();
expectTypeOf(sub.subscribe("raw").recvSync().bytes).toEqualTypeOf<Bytes>();
expectTypeOf(sub.subscribe("raw").recvSync().value).toEqualTypeOf<Bytes>();
expectTypeOf(sub.subscribeTyped("orders", Order).recvSync().value).toEqualTypeOf<{ id: number }>();
pub.publish(raw, Buffer.from("a Buffer is bytes"));
pub.publish(points, { x: 1, y: 2 });

// @ts-expect-error JSON has no fixed size
pub.loanTyped(orders);
// @ts-expect-error nor have raw bytes
pub.loanTyped(raw);
// @ts-expect-error a field is missing
pub.publish(points, { x: 1 });
// @ts-expect-error a field is missing
pub.tryPublish(points, { x: 1 });
// @ts-expect-error a field is missing
pub.send(orders, {});
// @ts-expect-error a field is missing
pub.sendSync(points, { y: 1 });
// @ts-expect-error a field is missing
pub.loanTyped(points).value = { x: 1 };
// @ts-expect-error there is no such field
pub.loanTyped(points).value.z = 1;
// @ts-expect-error text is not bytes
pub.publish(raw, "text");
// @ts-expect-error a sample is read only
sub.subscribeTyped("points", Point).recvSync().value = { x: 1, y: 2 };
// @ts-expect-error an option is misspelt
pub.register("raw", { relaible: true });

const link = await crossbar.connect("x", { sends: text, receives: u32 });
expectTypeOf(link.recvSync().value).toEqualTypeOf<number>();
link.trySend("text");
// @ts-expect-error this end sends text
link.trySend(1);

const ticks = photon.channel("x", Point).publisher();
ticks.publishWith((draft) => expectTypeOf(draft).toEqualTypeOf<{ x: number; y: number }>());
const counts = photon.channel("x", u32).publisher();
// @ts-expect-error a scalar has no draft
counts.publishWith(() => {});
// @ts-expect-error a field is missing
ticks.publish({ x: 1 });
// @ts-expect-error JSON has no fixed size
photon.channel("x", Order);
