// What can go wrong. `problems.ts` has the errors that a node answers with.

import type { Message, Receipt } from "./objects.js";

/** Any error of this client. An aborted call throws its signal's reason instead. */
export class OnelaneError extends Error {
  override name = "OnelaneError";
  /** Whether a write may have been stored all the same. */
  mayBeStored = false;
  /** The key of the write that failed. Give it as `key` to repeat that write safely. */
  key: string | undefined;
}

/** An argument cannot be sent, so nothing was. */
export class InvalidArgumentError extends OnelaneError {
  override name = "InvalidArgumentError";
}

/** No connection was made, so nothing happened. A browser hides that, and gives `UnansweredError`. */
export class UnreachableError extends OnelaneError {
  override name = "UnreachableError";
}

/** The answer was lost. */
export class UnansweredError extends OnelaneError {
  override name = "UnansweredError";
  override mayBeStored = true;
}

/** Something answered with a success that is not a node's. */
export class InvalidAnswerError extends OnelaneError {
  override name = "InvalidAnswerError";
  override mayBeStored = true;
}

/** A relay has stored the write, and will pass it on. Do not send it again under another key. */
export class QueuedError extends OnelaneError {
  override name = "QueuedError";
  override mayBeStored = true;

  constructor(readonly receipt: Receipt) {
    super(`A relay has stored the write as ${receipt.outbox_id}, and will send it later.`);
  }
}

/** A reply or a result was asked for, but the message has failed or was cancelled. */
export class MessageFailedError extends OnelaneError {
  override name = "MessageFailedError";

  constructor(readonly outcome: Pick<Message, "status" | "error" | "error_code">) {
    super(outcome.status === "cancelled" ? "The message was cancelled." : `The message failed: ${outcome.error ?? ""}`);
  }
}

/** The cluster lost a job every time that it was submitted. */
export class JobLostError extends OnelaneError {
  override name = "JobLostError";
}
