/** The rings have no waiting calls, so the shared suite's `receive` polls. */
export async function polling(attempt, { timeoutMs = Number.POSITIVE_INFINITY } = {}) {
  for (const deadline = performance.now() + timeoutMs; performance.now() < deadline; await Bun.sleep(1)) {
    const value = attempt();
    if (value !== undefined) return value;
  }
  throw new Error(`nothing came within ${timeoutMs} ms`);
}
