export { Client, type NewToken } from "./client.js";
export * from "./errors.js";
export * from "./problems.js";

export type { Body, Content, Letter, NewTimer } from "./bodies.js";
export type { RebalanceOptions } from "./calls/cluster.js";
export type { DownloadOptions, FileConditions, FileSource, UploadOptions } from "./calls/files.js";
export type { JobListOptions, JobOptions } from "./calls/jobs.js";
export type { FollowOptions } from "./calls/messages.js";
export type { Metadata, NewFork, NewSession, SessionListOptions } from "./calls/sessions.js";
export type * from "./cluster-objects.js";
export type { Piece, SessionEvent } from "./events.js";
export type { Listing } from "./listing.js";
export type * from "./objects.js";
export type * from "./options.js";
