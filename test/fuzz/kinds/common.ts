// Calls that several kinds share. user.ts says how a table is read.
import { array, f64, select, selectSync, string, struct, u8, u32 } from "../../../src/index.ts";

export const NAME = "x";
export const Value = struct({ n: u32, x: f64, label: string(4), pair: array(struct({ side: u8 }), 2) });
/** All zeros, so that the words in use are control words. */
export const value = { n: 0, x: 0, label: "", pair: [{ side: 0 }, { side: 0 }] };
export const zeros = (length) => new Uint8Array(length);
export const kept = ({ dir }) => ({ dir, persist: true });
export const times = (count, action) => Array.from({ length: count }, action);

export const closing = { $close: (handle) => handle.close() };

export const waitable = {
  ready: (source, user) => source.ready(user.briefly),
  readyLater: (source, user) => user.leave((wait) => source.ready(wait)),
  fd: (source) => source.fd(),
  select: (source, user) => select([source], user.briefly).then(() => {}),
  selectSync: (source, user) => void selectSync([source], user.briefly),
};

export const iterable = {
  iterate: (source, user) =>
    user.leave(async () => {
      const { handler } = user;
      for await (const item of source) handler(item);
    }),
};

export function receiveOptions({ random }) {
  return {
    from: random.pick(["next", "oldest", "oldest", "latest"]),
    reliable: !random.oneIn(4),
    onPublisherLoss: random.pick(["wait", "throw"]),
    onLag() {},
  };
}

export const durableOptions = (user) => ({ durable: "d", autoCommit: user.random.oneIn(2), onLag() {} });

/** The calls of a Receiver. `took(message, user)` sees each message. */
export const receiver = (took = (message) => message, getters = []) => ({
  getters: ["pending", "totalReceived", "totalSkipped", "totalLagged", "publisherAlive", ...getters],
  tryRecv: (source, user) => took(source.tryRecv(), user),
  recv: async (source, user) => took(await source.recv(user.briefly), user),
  recvSync: (source, user) => took(source.recvSync(user.briefly), user),
  latest: (source, user) => took(source.latest(), user),
  drain: (source, user) => user.exhaust(source.drain()),
  commit: (source) => source.commit(),
  $onMessage: (source, user) => source.onMessage(user.handler, user.judge),
  $iterate: iterable.iterate,
  ...waitable,
  ...closing,
});
