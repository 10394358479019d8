// Pauses and time limits, all of which end when the caller's signal aborts.

import { UnansweredError } from "../errors.js";

const FIRST_PAUSE = 100;
const LONGEST_PAUSE = 3000;
/** A timer that is set for longer fires at once. */
const LONGEST_TIMER = 2 ** 31 - 1;

/** Settles as `work` does, unless `signal` aborts first. */
export function abortable<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal?.reason as Error);
    if (signal?.aborted) abort();
    signal?.addEventListener("abort", abort, { once: true });
    work.then(resolve, reject).finally(() => signal?.removeEventListener("abort", abort));
  });
}

/** Pauses that double up to a cap, with jitter. */
export class Backoff {
  #next = FIRST_PAUSE;

  async pause(signal: AbortSignal | undefined, atLeast = 0): Promise<void> {
    const length = Math.min(LONGEST_TIMER, atLeast + this.#next * (0.5 + Math.random() / 2));
    this.#next = Math.min(LONGEST_PAUSE, this.#next * 2);
    let timer: ReturnType<typeof setTimeout> | undefined;
    try {
      await abortable(new Promise((resolve) => (timer = setTimeout(resolve, length))), signal);
    } finally {
      clearTimeout(timer);
    }
  }

  reset(): void {
    this.#next = FIRST_PAUSE;
  }
}

/** Ends one HTTP exchange when the other side is silent for too long. Only time spent waiting for it counts. */
export class Watchdog {
  readonly #controller = new AbortController();
  readonly #forward = (): void => this.abort(this.caller?.reason);
  #timer: ReturnType<typeof setTimeout> | undefined;
  #isWaiting = false;
  readonly signal = this.#controller.signal;

  constructor(
    private readonly base: string,
    private readonly limit: number,
    private readonly caller: AbortSignal | undefined,
  ) {
    if (caller?.aborted) this.#forward();
    caller?.addEventListener("abort", this.#forward);
  }

  /** Waits for `work`, for the limit plus `allowance`. */
  async guard<T>(work: Promise<T>, allowance = 0): Promise<T> {
    this.#isWaiting = true;
    this.restart(allowance);
    try {
      return await abortable(work, this.signal);
    } finally {
      this.#isWaiting = false;
      this.suspend();
    }
  }

  restart(allowance = 0): void {
    this.suspend();
    if (!this.#isWaiting) return;
    const limit = Math.min(LONGEST_TIMER, this.limit + allowance);
    const bark = (): void => this.abort(new UnansweredError(`${this.base} was silent for ${Math.round(limit)} ms.`));
    this.#timer = setTimeout(bark, limit);
  }

  suspend(): void {
    clearTimeout(this.#timer);
  }

  abort(reason?: unknown): void {
    this.release();
    this.#controller.abort(reason);
  }

  /** The exchange is over. */
  release(): void {
    this.caller?.removeEventListener("abort", this.#forward);
  }
}
