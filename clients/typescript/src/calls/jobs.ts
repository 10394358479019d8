// Submitting jobs, and submitting them again if the cluster loses them.

import { only } from "../arguments.js";
import type { Body } from "../bodies.js";
import { instant, route, span } from "../encoding.js";
import { JobLostError } from "../errors.js";
import type { Piece } from "../events.js";
import type { Listing } from "../listing.js";
import type { Duration, Job, Status } from "../objects.js";
import type { CallOptions, ListOptions, SendOptions, WaitOptions } from "../options.js";
import { NotFoundError, ProblemError } from "../problems.js";
import { MessageCalls, restartPiece, SUBMISSION, submission } from "./messages.js";

const MAX_SUBMISSIONS = 6;

export type JobOptions = Omit<SendOptions, "onBusy">;

export interface JobListOptions extends ListOptions {
  status?: Status;
  handler?: string;
  /** A time, or an age. */
  since?: Date | Duration;
  /** Only those of the node that answers. */
  local?: boolean;
}

export abstract class JobCalls extends MessageCalls {
  /** Submits a job, once however often the request is repeated. Returns when it is stored. */
  async submitJob(body: Body, options: JobOptions = {}): Promise<Job> {
    return this.create(submission("/jobs", body, only(options, ...SUBMISSION)));
  }

  /** Submits a job and waits for its outcome. One that the cluster turns out not to have is submitted again. */
  async runJob(body: Body, options: JobOptions = {}): Promise<Job> {
    for (let count = 1; ; count++) {
      const id = await this.#submit(body, options);
      try {
        return (await this.wait({ id }, { signal: options.signal })) as Job;
      } catch (error) {
        checkResubmission(error, count);
      }
    }
  }

  /** As {@link runJob}, but gives the job's output, as {@link stream} does. */
  async *streamJob(body: Body, options: JobOptions = {}): AsyncGenerator<Piece, void> {
    for (let count = 1; ; count++) {
      const id = await this.#submit(body, options);
      if (count > 1) yield restartPiece(1);
      try {
        yield* this.stream({ id }, { signal: options.signal });
        return;
      } catch (error) {
        checkResubmission(error, count);
      }
    }
  }

  async #submit(body: Body, options: JobOptions): Promise<string> {
    try {
      return (await this.submitJob(body, options)).id;
    } catch (error) {
      // Its owner will tell whether it arrived.
      if (error instanceof ProblemError && error.problem.id) return error.problem.id;
      throw error;
    }
  }

  /** A job as it stands. */
  async job(id: string, options: WaitOptions = {}): Promise<Job> {
    return (await this.message({ id }, options)) as Job;
  }

  /** The cluster's jobs, newest first. */
  jobs(options: JobListOptions = {}): Listing<Job> {
    const query = () => {
      const { status, handler, since } = options;
      return { status, handler, since: since instanceof Date ? instant(since) : span(since) };
    };
    const path = () => (options.local ? "/admin/jobs" : "/cluster/jobs");
    return this.list(path, query, options, "status", "handler", "since", "local");
  }

  /** Stops a job, and deletes it. */
  async deleteJob(id: string, options: CallOptions = {}): Promise<void> {
    const { signal } = only(options, "signal");
    await this.remove({ path: route`/jobs/${id}`, signal });
  }
}

/** Throws unless a node itself has said that it lacks the job, which may then be submitted once more. */
function checkResubmission(error: unknown, submissions: number): void {
  if (!(error instanceof NotFoundError)) throw error;
  if (submissions === MAX_SUBMISSIONS)
    throw new JobLostError(`The job was submitted ${submissions} times, and lost each time.`, { cause: error });
}
