// Questions about a run's history.
import type { Outcome } from "../../support/scheduler.ts";

type History = Outcome["history"];

export function check(holds: unknown, broken: string): asserts holds {
  if (!holds) throw new Error(broken);
}

export function valuesOf(history: History, what: string, actor?: number) {
  return history
    .filter((event) => event.what === what && (actor ?? event.actor) === event.actor)
    .map(({ value }) => value);
}

/** Where an event first stands in the history, or Infinity. */
export function when(history: History, what: string, actor: number, value?: unknown): number {
  const index = history.findIndex(
    (event) => event.what === what && event.actor === actor && (value ?? event.value) === event.value,
  );
  return index < 0 ? Number.POSITIVE_INFINITY : index;
}

/** What `action` gives, or `code` if it throws that. */
export function orCode<T, Code extends string>(code: Code, action: () => T): T | Code {
  try {
    return action();
  } catch (error) {
    if (error.code === code) return code;
    throw error;
  }
}

/** The checks' period is 100 ms, so this outlasts any repair. */
export const SLEEP = { strategy: "sleep", timeoutMs: 450 } as const;

export function checkWakeUps({ dead, overslept }: Outcome): void {
  check(dead !== undefined || overslept === 0, "lost wake-up: a sleep ended only by its timeout");
}
