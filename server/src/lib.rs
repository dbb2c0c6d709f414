//! The hmhybrid server: registered SQL answered from memory, and written behind to PostgreSQL.
//!
//! Modules in reading order. Each uses only those above it.
//!
//! | module | job |
//! |---|---|
//! | `limits`, `settings` | every ceiling; what the user can set |
//! | `schema`, `row`, `expr` | tables, rows and compiled expressions |
//! | `store` | rows and indexes in memory |
//! | `sql`, `template`, `plan` | from text to plan |
//! | `postgres` | the catalog, the lease, triggers, loads |
//! | `journal`, `flush` | from commit to durable to the user's tables |
//! | `txn` | runs plans against the store |
//! | `engine` | routes, forwards, and keeps memory true |
//! | `archive` | joins the archive crate to the engine |
//! | `door`, `lifecycle` | gRPC, the PostgreSQL protocol and HTTP; standing by, leading and stopping |
//! | `survey` | what patterns would need, found without serving |

mod archive;
mod door;
mod engine;
mod expr;
mod flush;
#[cfg(fuzzing)]
pub mod fuzz;
mod journal;
mod lifecycle;
pub mod limits;
mod plan;
mod postgres;
mod row;
mod schema;
mod settings;
mod sql;
mod store;
pub mod survey;
mod template;
mod txn;

pub use flush::operator::{RefusedAction, RefusedReport, RefusedTransaction, RowChange, refused};
pub use hmhybrid_archive::ArchiveSettings;
pub use hmhybrid_buffer::PolicyKind;
pub use hmhybrid_files::Pattern;
pub use hmhybrid_value::{Code, Error, Result};
pub use lifecycle::{Released, release, release_group, serve, uninstall, uninstall_group};
pub use settings::{AccessSettings, BufferSettings, Durability, Loading, OnProgress, Settings};
