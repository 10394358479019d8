// Timers, and sends and callbacks that are on their way.

import { type NewTimer, timerFields } from "../bodies.js";
import { route } from "../encoding.js";
import type { Deliveries, Message, MessageRef, Page, Timer } from "../objects.js";
import type { CallOptions, WriteOptions } from "../options.js";
import { json } from "./base.js";
import { FileCalls } from "./files.js";
import { placeOf } from "./messages.js";

export abstract class TimerCalls extends FileCalls {
  /** Sets a timer, or replaces it. A session of this name is created if need be, with `handler`. */
  async setTimer(
    session: string,
    name: string,
    timer: NewTimer,
    { handler, key, signal }: WriteOptions & { handler?: string } = {},
  ): Promise<Timer> {
    const path = route`/sessions/${session}/timers/${name}`;
    return this.object({ method: "PUT", path, query: { handler }, body: json(timerFields(timer)), key, signal });
  }

  /** A session's timers, by name. */
  async timers(session: string, { signal }: CallOptions = {}): Promise<Timer[]> {
    return (await this.object<Page<Timer>>({ path: route`/sessions/${session}/timers`, signal })).items;
  }

  async timer(session: string, name: string, { signal }: CallOptions = {}): Promise<Timer> {
    return this.object({ path: route`/sessions/${session}/timers/${name}`, signal });
  }

  /** Deletes a timer. Once this has returned, it does not fire. */
  async deleteTimer(session: string, name: string, { key, signal }: WriteOptions = {}): Promise<void> {
    await this.remove({ path: route`/sessions/${session}/timers/${name}`, key, signal });
  }

  /** A session's pending and dead sends and callbacks. */
  async deliveries(session: string, { signal }: CallOptions = {}): Promise<Deliveries> {
    return this.object({ path: route`/sessions/${session}/deliveries`, signal });
  }

  /** The same for a job. */
  async jobDeliveries(id: string, { signal }: CallOptions = {}): Promise<Deliveries> {
    return this.object({ path: route`/jobs/${id}/deliveries`, signal });
  }

  /** Has the callback of a finished message or job sent again. */
  async resendCallback(message: MessageRef, { key, signal }: WriteOptions = {}): Promise<Message> {
    return this.object({ method: "POST", path: `${placeOf(message).path}/callback`, key, signal });
  }
}
