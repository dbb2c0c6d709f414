//! One way to run named statements, through the server or straight on PostgreSQL.

use std::sync::Arc;

use hmhybrid_client::proto::{self, call::Target};
use hmhybrid_client::{Call, Client, Error, Result, Rows};
use hmhybrid_files::Pattern;
use hmhybrid_wire::Config;

use crate::tpcc::{Cached, Direct, Session};

#[derive(Clone)]
pub enum Door {
    Server {
        client: Client,
        /// Starts the name that each statement is registered under.
        prefix: Arc<str>,
        /// Whether the statements are meant to be.
        forwarded: bool,
    },
    Postgres(Box<Config>, Arc<[Pattern]>),
}

impl Door {
    pub async fn open(&self) -> crate::Result<Link> {
        Ok(match self {
            Door::Server {
                client,
                prefix,
                forwarded,
            } => Link::Server(Box::new(Through {
                client: client.clone(),
                session: Cached::new(client.clone()),
                prefix: prefix.clone(),
                forwarded: *forwarded,
            })),
            Door::Postgres(config, patterns) => {
                Link::Postgres(Box::new(Direct::connect_with(config, patterns).await?))
            }
        })
    }
}

pub enum Link {
    Server(Box<Through>),
    Postgres(Box<Direct>),
}

pub struct Through {
    client: Client,
    session: Cached,
    prefix: Arc<str>,
    forwarded: bool,
}

impl Through {
    fn renamed(&self, calls: Vec<Call>) -> Vec<Call> {
        if self.prefix.is_empty() {
            return calls;
        }
        let rename = |call: Call| {
            let mut call = proto::Call::from(call);
            if let Some(Target::Statement(name)) = &mut call.target {
                name.insert_str(0, &self.prefix);
            }
            call.into()
        };
        calls.into_iter().map(rename).collect()
    }

    /// A call that was forwarded unasked would measure PostgreSQL twice.
    fn checked(&self, results: Vec<Rows>) -> Result<Vec<Rows>> {
        if !self.forwarded && results.iter().any(Rows::forwarded) {
            return Err(Error::new("55000", "a call was forwarded to PostgreSQL"));
        }
        Ok(results)
    }
}

impl Link {
    /// One transaction in one round trip.
    pub async fn whole(&mut self, calls: Vec<Call>) -> Result<Vec<Rows>> {
        match self {
            Link::Server(way) => way.checked(way.client.transaction(way.renamed(calls)).await?),
            Link::Postgres(direct) => direct.commit_with(calls).await,
        }
    }
}

impl Session for Link {
    async fn calls(&mut self, calls: Vec<Call>) -> Result<Vec<Rows>> {
        match self {
            Link::Server(way) => {
                let calls = way.renamed(calls);
                let results = way.session.calls(calls).await?;
                way.checked(results)
            }
            Link::Postgres(direct) => direct.calls(calls).await,
        }
    }

    async fn commit_with(&mut self, calls: Vec<Call>) -> Result<Vec<Rows>> {
        match self {
            Link::Server(way) => {
                let calls = way.renamed(calls);
                let results = way.session.commit_with(calls).await?;
                way.checked(results)
            }
            Link::Postgres(direct) => direct.commit_with(calls).await,
        }
    }

    async fn rollback(&mut self) -> Result<()> {
        match self {
            Link::Server(way) => way.session.rollback().await,
            Link::Postgres(direct) => direct.rollback().await,
        }
    }
}
