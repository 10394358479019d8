// What a node says of sessions and their contents, with the HTTP API's own field names. Times are RFC 3339.
// A newer node may add fields.

export type Json = string | number | boolean | null | Json[] | { [name: string]: Json };

/** A number of milliseconds, or text such as `"10m"`. */
export type Duration = number | string;

export interface Session {
  id: string;
  name: string | null;
  title: string | null;
  metadata: Json;
  /** The node that runs it. */
  owner: string;
  /** Rises with each change of owner. */
  epoch: number;
  handler: string;
  on_owner_loss: "wait" | "failover";
  /** How many messages are unfinished. */
  pending: number;
  last_seq: number;
  /** How many nodes are known to be up to date, the owner included. */
  copies: number;
  workspace: "local" | "durable";
  checkpoint: { seq: number; files: number; bytes: number } | null;
  forked_from: { session: string; seq: number } | null;
  workspace_lost: boolean;
  name_taken: boolean;
  created_at: string;
  updated_at: string;
  /** Whether a copy answered in place of the owner. */
  stale: boolean;
}

export type Status = "pending" | "processing" | "completed" | "failed" | "cancelled";
export type ErrorCode = "handler" | "timeout" | "queue_timeout" | "crashed" | "too_large";

/** A message or a job. */
export interface Message {
  /** Its session's id. */
  session: string;
  seq: number;
  /** Only a job has one. */
  id?: string | null;
  owner: string;
  status: Status;
  /** How many unfinished messages are ahead of it. */
  position: number | null;
  attempts: number;
  progress: string | null;
  attributes: Record<string, string>;
  /** If it is UTF-8 of at most 64 KiB. `Client.body` gives any. */
  body?: string | null;
  body_base64?: string | null;
  body_size: number;
  body_content_type: string;
  /** If it is UTF-8 of at most 64 KiB. `Client.result` gives any. */
  result?: string | null;
  result_base64?: string | null;
  result_size: number | null;
  result_content_type: string | null;
  error: string | null;
  error_code: ErrorCode | null;
  /** Why an earlier attempt went wrong. */
  last_error?: string | null;
  retry_at?: string | null;
  retry_of?: number | null;
  cancelling?: boolean;
  /** The message that it runs as part of. */
  merged_into: number | null;
  callback: Callback | null;
  created_at: string;
  started_at: string | null;
  finished_at: string | null;
  stale: boolean;
}

export interface Job extends Message {
  id: string;
}

/** A message or a job, or just what identifies one. `session` may be a name. */
export type MessageRef = { session: string; seq: number; id?: string | null } | { id: string };

export interface Callback {
  name: string;
  status: "pending" | "delivered" | "dead";
  attempts: number;
  error: string | null;
}

export interface FileInfo {
  path: string;
  size: number;
  modified_at: string;
}

export interface Change {
  path: string;
  change: "added" | "modified" | "removed";
  size: number;
}

/** Something that a running attempt asks a person. */
export interface Question {
  id: string;
  seq: number;
  text: string;
  detail: string | null;
  options: Choice[];
  asked_at: string;
}

export interface Choice {
  id: string;
  label: string;
  /** `allow_once`, `allow_always`, `reject_once` or `reject_always`. */
  kind: string;
}

export interface Timer {
  name: string;
  in?: string | null;
  at?: string | null;
  every?: string | null;
  cron?: string | null;
  timezone?: string | null;
  next_at: string;
  /** The message of its last firing. */
  last_seq: number | null;
  /** How many firings have given no message. */
  missed: number;
  body?: string | null;
  body_base64?: string | null;
  body_size: number;
  content_type: string;
  attributes: Record<string, string>;
}

/** Sends and callbacks that have not arrived. */
export interface Deliveries {
  count: number;
  /** The first of each queue. */
  pending: PendingDelivery[];
  /** The last 100 that were given up. */
  dead: DeadDelivery[];
  stale: boolean;
}

interface Delivery {
  to: string | null;
  callback: string | null;
  seq: number;
}

export interface PendingDelivery extends Delivery {
  since: string;
  count: number;
  attempts: number;
  error: string | null;
  retry_at: string | null;
}

export interface DeadDelivery extends Delivery {
  at: string;
  error: string;
}

export interface Token {
  token: string;
  expires_at: string;
}

/** A relay's word that it has stored a write. */
export interface Receipt {
  queued: true;
  outbox_id: string;
  idempotency_key: string;
  upstream: string;
  reason: string;
}

export interface Page<Item> {
  items: Item[];
  /** The cursor of the next page. A page can be short without being the last. */
  next: string | null;
  stale?: boolean;
  /** In a list of the whole cluster: which nodes answered. */
  nodes?: { name: string; reachable: boolean; job_count?: number | null }[];
}
