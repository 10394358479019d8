// Timers, and sends and callbacks that are on their way.

import { only } from "../arguments.js";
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
    options: WriteOptions & { handler?: string } = {},
  ): Promise<Timer> {
    const { handler, key, signal } = only(options, "handler", "key", "signal");
    const path = route`/sessions/${session}/timers/${name}`;
    return this.object({ method: "PUT", path, query: { handler }, body: json(timerFields(timer)), key, signal });
  }

  /** A session's timers, by name. */
  async timers(session: string, options: CallOptions = {}): Promise<Timer[]> {
    const { signal } = only(options, "signal");
    return (await this.object<Page<Timer>>({ path: route`/sessions/${session}/timers`, signal })).items;
  }

  async timer(session: string, name: string, options: CallOptions = {}): Promise<Timer> {
    const { signal } = only(options, "signal");
    return this.object({ path: route`/sessions/${session}/timers/${name}`, signal });
  }

  /** Deletes a timer. Once this has returned, it does not fire. */
  async deleteTimer(session: string, name: string, options: WriteOptions = {}): Promise<void> {
    const { key, signal } = only(options, "key", "signal");
    await this.remove({ path: route`/sessions/${session}/timers/${name}`, key, signal });
  }

  /** A session's pending and dead sends and callbacks. */
  async deliveries(session: string, options: CallOptions = {}): Promise<Deliveries> {
    const { signal } = only(options, "signal");
    return this.object({ path: route`/sessions/${session}/deliveries`, signal });
  }

  /** The same for a job. */
  async jobDeliveries(id: string, options: CallOptions = {}): Promise<Deliveries> {
    const { signal } = only(options, "signal");
    return this.object({ path: route`/jobs/${id}/deliveries`, signal });
  }

  /** Has the callback of a finished message or job sent again. */
  async resendCallback(message: MessageRef, options: WriteOptions = {}): Promise<Message> {
    const { key, signal } = only(options, "key", "signal");
    return this.object({ method: "POST", path: `${placeOf(message).path}/callback`, key, signal });
  }
}
