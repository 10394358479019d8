//! Real nodes on loopback, driven from outside as a user would.

mod support;

mod cancelling;
mod client;
mod command_line;
mod commands;
mod durability;
mod embedded;
mod events;
mod files;
mod http;
mod idempotency;
mod jobs;
mod limits;
mod membership;
mod ordering;
mod partitions;
mod retention;
mod webhooks;
