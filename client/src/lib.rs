//! The async Rust client of hmhybrid.
//!
//! Clone one [`Client`] into every task: calls that wait at the same moment share one message.
//!
//! ```no_run
//! use hmhybrid_client::{Call, Client};
//!
//! # async fn example() -> hmhybrid_client::Result<()> {
//! let client = Client::connect("127.0.0.1:7432").await?;
//! let rows = client.call(Call::named("get_user").bind(7)).await?;
//! for (id, email) in rows.decode::<(i64, Option<String>)>()? {
//!     println!("{id} {email:?}");
//! }
//! # Ok(())
//! # }
//! ```

mod archive;
mod call;
mod client;
mod driver;
mod error;
mod job;
mod lane;
pub mod limits;
mod link;
mod options;
mod rows;
mod servers;
mod trace;
mod transaction;
mod value;

pub use archive::{Archive, ArchiveJob, ArchiveUpdate};
pub use call::Call;
pub use client::Client;
pub use error::{Error, Result};
pub use hmhybrid_proto as proto;
pub use options::Options;
pub use rows::{FromRow, Row, RowStream, Rows};
pub use trace::TraceStream;
pub use transaction::{Isolation, Transaction};
pub use value::{FromValue, ToValue};
