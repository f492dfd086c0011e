// photon for the shared suites.
import { f64, photon, struct, u32 } from "../../src/index.ts";

export const Checked = struct({ n: f64, twice: f64, inverse: f64 });
export const checked = (n) => ({ n, twice: 2 * n, inverse: -n });

export function numberOf({ n, twice, inverse }) {
  if (twice !== 2 * n || inverse !== -n) throw new Error(`torn message: ${n}, ${twice}, ${inverse}`);
  return n;
}

export function open(dir, { lossless, ...options }) {
  const channel = photon.channel("x", Checked, { dir, bounded: lossless, ...options });
  return {
    subscribe: (options) => channel.subscribe(options),
    removeDurable: (name) => channel.removeDurable(name),
    close: () => channel.close(),
    publisher() {
      const publisher = channel.publisher();
      return {
        publish: (n) => publisher.publish(checked(n)),
        tryPublish: (n) => publisher.tryPublish(checked(n)),
        send: (n, wait) => publisher.send(checked(n), wait),
        sendSync: (n, wait) => publisher.sendSync(checked(n), wait),
        waitForSubscribers: (count, wait) => publisher.waitForSubscribers(count, wait),
        end: () => publisher.end(),
        close: () => publisher.close(),
        get subscriberCount() {
          return publisher.subscriberCount;
        },
      };
    },
  };
}

export function sender(name, options) {
  const channel = photon.channel(name, u32, options);
  const publisher = channel.publisher();
  return { send: () => publisher.publish(1), close: () => channel.close() };
}

export function receiver(name, options) {
  const channel = photon.channel(name, u32, options);
  const subscriber = channel.subscribe();
  return { receive: (wait) => subscriber.recv(wait), close: () => channel.close() };
}

export const other = (name, options) => photon.channel(name, Checked, options);
export const huge = (name, options) => photon.channel(name, u32, { ...options, capacity: 65536 });
