// Sessions, their metadata and their questions.

import { only } from "../arguments.js";
import type { Content } from "../bodies.js";
import { headerValue, route } from "../encoding.js";
import { UnansweredError } from "../errors.js";
import type { SessionEvent } from "../events.js";
import type { Listing } from "../listing.js";
import type { Json, Page, Question, Session } from "../objects.js";
import type { AtOptions, CallOptions, ListOptions, WriteOptions } from "../options.js";
import { MovingError } from "../problems.js";
import type { Answer } from "../transport/answer.js";
import { follow } from "../transport/streams.js";
import { Backoff } from "../transport/time.js";
import type { Call } from "../transport/transport.js";
import { json } from "./base.js";
import { JobCalls } from "./jobs.js";
import type { FollowOptions } from "./messages.js";

interface Beginning extends WriteOptions {
  /** Your own key for it: 1 to 200 bytes. */
  name?: string;
  title?: string;
  /** `local`, `spread`, or a node's name. */
  placement?: string;
}

export interface NewSession extends Beginning {
  handler?: string;
  metadata?: unknown;
}

export interface NewFork extends Beginning {
  /** The message whose checkpoint it begins with, if not the latest checkpoint. */
  at?: number;
}

export interface SessionListOptions extends ListOptions {
  /** Text to look for in the id, name and title. */
  search?: string;
  /** Only those with unfinished messages. */
  busy?: boolean;
  handler?: string;
  owner?: string;
}

export interface Metadata {
  value: Json;
  /** Give it as `ifMatch` to replace only this version. */
  etag: string;
  stale: boolean;
}

async function readMetadata(answer: Answer): Promise<Metadata> {
  // That is a relay's receipt, which this throws.
  if (answer.response.status === 202) await answer.object();
  const [content, etag] = [await answer.content(), answer.header("etag")];
  if (etag === undefined || !content.contentType.includes("json")) throw answer.invalid("JSON and an ETag");
  return { value: content.json() as Json, etag, stale: content.stale };
}

export abstract class SessionCalls extends JobCalls {
  /** Creates a session, or returns the one that has the name. */
  async createSession(options: NewSession = {}): Promise<Session> {
    const { name, title, handler, metadata, placement, key, signal } = only(
      options,
      "name",
      "title",
      "handler",
      "metadata",
      "placement",
      "key",
      "signal",
    );
    const body = json({ name, title, handler, metadata, placement });
    return this.create({ method: "POST", path: "/sessions", body, key, signal });
  }

  /** A session, by its id or name. */
  async session(session: string, options: CallOptions = {}): Promise<Session> {
    const { signal } = only(options, "signal");
    return this.object({ path: route`/sessions/${session}`, signal });
  }

  /** The cluster's sessions, newest first. */
  sessions(options: SessionListOptions = {}): Listing<Session> {
    return this.list(
      () => "/sessions",
      () => ({ search: options.search, busy: options.busy, handler: options.handler, owner: options.owner }),
      options,
      "search",
      "busy",
      "handler",
      "owner",
    );
  }

  /** Changes a session's title. */
  async renameSession(session: string, title: string | null, options: CallOptions = {}): Promise<Session> {
    const { signal } = only(options, "signal");
    return this.object({ method: "PUT", path: route`/sessions/${session}`, body: json({ title }), signal });
  }

  /** Deletes a session, with its history and its workspace. */
  async deleteSession(session: string, options: CallOptions = {}): Promise<void> {
    const { signal } = only(options, "signal");
    await this.remove({ path: route`/sessions/${session}`, signal });
  }

  /** Moves a session to another node, and returns when it has arrived. That waits for its running attempt. */
  async moveSession(session: string, to: string, options: CallOptions = {}): Promise<Session> {
    const { signal } = only(options, "signal");
    const path = route`/sessions/${session}/move`;
    const call: Call = { method: "POST", path, body: json({ to }), once: true, signal };
    const backoff = new Backoff();
    let lastSign: number | undefined;
    for (;;) {
      const began = performance.now();
      try {
        return await this.object(call);
      } catch (error) {
        // The move goes on when its request times out. A node that holds the call, or says so, renews the patience.
        const isMoving = error instanceof MovingError && lastSign !== undefined;
        if (!isMoving && !(error instanceof UnansweredError)) throw error;
        const wasHeld = performance.now() - began > this.transport.longPoll;
        if (isMoving || wasHeld || lastSign === undefined) lastSign = performance.now();
        if (performance.now() - lastSign > this.transport.patience) throw error;
        await backoff.pause(signal);
      }
    }
  }

  /** A session's stored events, and then new ones as they happen, through any outage. */
  async *events(session: string, options: FollowOptions = {}): AsyncGenerator<SessionEvent, void> {
    const { after, signal } = only(options, "after", "signal");
    // By its id, since the name may go to another session between two connections.
    const { id } = await this.session(session, { signal });
    yield* follow(this.transport, { path: route`/sessions/${id}/events`, signal }, { after, endsWithOutcome: false });
  }

  /** The handler's state. */
  async state(session: string, options: AtOptions = {}): Promise<Content> {
    const { at, signal } = only(options, "at", "signal");
    return this.content({ path: route`/sessions/${session}/state`, query: { at }, signal });
  }

  /** Your own document. */
  async metadata(session: string, options: CallOptions = {}): Promise<Metadata> {
    const { signal } = only(options, "signal");
    return this.transport.perform({ path: route`/sessions/${session}/metadata`, signal }, readMetadata);
  }

  /** Replaces that document. With an outdated `ifMatch`, it throws `PreconditionFailedError`. */
  async setMetadata(
    session: string,
    value: unknown,
    options: WriteOptions & { ifMatch?: string } = {},
  ): Promise<Metadata> {
    const { ifMatch, key, signal } = only(options, "ifMatch", "key", "signal");
    const path = route`/sessions/${session}/metadata`;
    const headers = { "if-match": ifMatch && headerValue("ifMatch", ifMatch) };
    return this.transport.perform({ method: "PUT", path, headers, body: json(value), key, signal }, readMetadata);
  }

  /** Creates a session from a checkpoint of another, whose workspace is durable. */
  async fork(session: string, options: NewFork = {}): Promise<Session> {
    const { at, name, title, placement, key, signal } = only(
      options,
      "at",
      "name",
      "title",
      "placement",
      "key",
      "signal",
    );
    const body = json({ at, name, title, placement });
    return this.create({ method: "POST", path: route`/sessions/${session}/fork`, body, key, signal });
  }

  /** Gives a session the files and the state that it had after message `to`. */
  async rewind(session: string, to: number, options: WriteOptions = {}): Promise<Session> {
    const { key, signal } = only(options, "key", "signal");
    return this.object({ method: "POST", path: route`/sessions/${session}/rewind`, body: json({ to }), key, signal });
  }

  /** The questions that wait for an answer, the oldest first. */
  async questions(session: string, options: CallOptions = {}): Promise<Question[]> {
    const { signal } = only(options, "signal");
    return (await this.object<Page<Question>>({ path: route`/sessions/${session}/questions`, signal })).items;
  }

  /** Answers the question of this id with the id of one of its options. */
  async answer(session: string, question: string, option: string, options: WriteOptions = {}): Promise<void> {
    const { key, signal } = only(options, "key", "signal");
    const path = route`/sessions/${session}/questions/${question}`;
    await this.object({ method: "POST", path, body: json({ option }), key, signal });
  }
}
