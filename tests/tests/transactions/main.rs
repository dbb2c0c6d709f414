//! Interactive transactions through the real client, held against PostgreSQL's own behaviour.

mod accounts;
mod bank;
mod client;
mod crowds;
mod deadlocks;
mod differences;
mod endings;
mod play;
mod script;
mod scripted;
mod session;
mod tpcc;
