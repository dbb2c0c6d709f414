//! The server from outside: real calls, a real PostgreSQL, and faults between the two.

mod api;
mod bank;
mod constraints;
mod durability;
mod eviction;
mod fetching;
mod fitting;
mod flusher;
mod following;
mod forwarding;
mod guard;
mod lease;
mod library;
mod limits;
mod outside_ddl;
mod random_writes;
mod registry;
mod sessions;
mod stopping;
mod tracing;
mod types;
