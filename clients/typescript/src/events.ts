// What happens in a session.

import type { Choice, ErrorCode } from "./objects.js";

interface Cause {
  error: string;
  error_code: ErrorCode;
}

/** The fields of each kind of event, besides those that all have. */
interface Details {
  accepted: object;
  /** An attempt has begun. With `restarted`, it is not the first, and the output before it is void. */
  started: { restarted: boolean };
  /** In `text`, bytes that are not UTF-8 are U+FFFD. */
  output: { text: string; bytes: Uint8Array };
  progress: { text: string };
  requeued: Partial<Cause> & { retry_at?: string };
  completed: { result_size: number };
  failed: Cause;
  cancelled: object;
  moved: { from: string; to: string; reason: string; workspace_lost: boolean };
  path_changed: { from: string; to: string; text: string };
  merged: { merged_into: number };
  undeliverable: { to: string; error: string };
  thought: { text: string };
  tool: {
    id: string;
    status: "pending" | "in_progress" | "completed" | "failed";
    title?: string;
    kind?: string;
    paths?: string[];
    input?: string;
    output?: string;
  };
  plan: { entries: { content: string; status: string; priority: string }[] };
  usage: {
    used?: number;
    size?: number;
    cost?: { amount: number; currency: string };
    input_tokens?: number;
    output_tokens?: number;
  };
  question: { id: string; text: string; detail: string | null; options: Choice[] };
  answered: { id: string; option: string | null; by: "client" | "timeout" | "handler" };
  rewound: object;
  /** A kind that is newer than this client. */
  unknown: { name: string; data: Record<string, unknown> };
}

interface Common {
  /** Its place in the session's stream. Give it as `after` to go on from here. */
  eventId: number;
  seq: number;
  attempt: number;
  epoch: number;
  at: string;
}

/** Tell the kinds apart by `type`. */
export type SessionEvent = { [Type in keyof Details]: { type: Type } & Common & Details[Type] }[keyof Details];

/** A piece of a reply. */
export interface Piece {
  text: string;
  bytes: Uint8Array;
  attempt: number;
  /** A new attempt has begun, so drop the pieces before this one, which is empty. */
  restarted: boolean;
}

/** @internal */
export const KNOWN: Record<Exclude<keyof Details, "unknown">, true> = {
  accepted: true,
  started: true,
  output: true,
  progress: true,
  requeued: true,
  completed: true,
  failed: true,
  cancelled: true,
  moved: true,
  path_changed: true,
  merged: true,
  undeliverable: true,
  thought: true,
  tool: true,
  plan: true,
  usage: true,
  question: true,
  answered: true,
  rewound: true,
};
