//! Real nodes on loopback, driven from outside as a user would.

mod support;

mod access;
mod backups;
mod bench;
mod cancelling;
mod client;
mod command_line;
mod commands;
mod copies;
mod durability;
mod embedded;
mod events;
mod failover;
mod files;
mod formats;
mod http;
mod idempotency;
mod jobs;
mod joining;
mod limits;
mod membership;
mod moves;
mod names;
mod observing;
mod ordering;
mod outbox;
mod partitions;
mod relay;
mod removal;
mod retention;
mod webhooks;
