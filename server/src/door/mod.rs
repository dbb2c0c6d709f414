//! The ways in. A door decodes a request, calls the engine, and encodes the answer.
//!
//! The doors stay open for the server's whole life. The [`Station`] tells them which engine, if
//! any, is behind them.

mod access;
pub mod grpc;
mod http;
mod listener;
pub mod pg;
mod station;

use std::sync::Arc;

use hmhybrid_value::Result;

pub use station::{Phase, Station};

use crate::{postgres::Hosts, settings::Settings};
use access::Access;

pub struct Doors {
    pub station: Arc<Station>,
    pub grpc: grpc::Door,
    pub pg: pg::Door,
    _http: http::Door,
}

impl Doors {
    pub async fn open(settings: &Settings, hosts: &Hosts) -> Result<Doors> {
        let access = Arc::new(Access::new(settings, hosts.all_have_password())?);
        let station = Arc::new(Station::new(hosts.home));
        Ok(Doors {
            grpc: grpc::Door::open(settings, &access, &station).await?,
            pg: pg::Door::open(settings, &access, &station).await?,
            _http: http::Door::open(settings, &access, &station).await?,
            station,
        })
    }

    pub async fn close(self) {
        self.grpc.close().await;
    }
}
