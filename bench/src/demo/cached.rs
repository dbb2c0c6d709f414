//! The side that goes through hmhybrid.

use std::time::Instant;

use hmhybrid_client::proto::Route;
use hmhybrid_client::{Call, Client, Rows};

use super::workload::{self, Caller, Event};
use super::{Result, Run};

/// A forwarded statement would measure PostgreSQL twice.
pub async fn check_routes(client: &Client) -> Result<()> {
    let statements = client.list().await?;
    for hmhybrid_files::Pattern { name, .. } in workload::patterns() {
        let statement = statements.iter().find(|statement| statement.name == name);
        let statement = statement.ok_or_else(|| format!("\"{name}\" was not registered"))?;
        if statement.route() != Route::Memory {
            return Err(format!("\"{name}\" is forwarded: {}", statement.reason).into());
        }
    }
    Ok(())
}

pub async fn run(client: &Client, events: &[Event], callers: usize) -> Result<Run> {
    let began = Instant::now();
    workload::drive(vec![client.clone(); callers], events).await?;
    client.flush().await?;
    Ok(Run::new(events.len(), callers, began.elapsed()))
}

impl Caller for Client {
    async fn find(&mut self, reference: i64) -> Result<Vec<(i64, i64)>> {
        let rows = self.call(Call::named("find_order").bind(reference)).await?;
        from_memory(&rows)?;
        Ok(rows.decode()?)
    }

    async fn record(&mut self, event: &Event, order_id: i64, step: i64) -> Result<()> {
        let advance = Call::named("advance_order")
            .bind(order_id)
            .bind(event.announces)
            .bind(event.took_ms)
            .bind(event.closes);
        let record = Call::named("record_event")
            .bind(event.id)
            .bind(order_id)
            .bind(step)
            .bind(event.took_ms);
        let results = self.transaction(vec![advance, record]).await?;
        results.iter().try_for_each(from_memory)
    }
}

fn from_memory(rows: &Rows) -> Result<()> {
    if rows.forwarded() {
        return Err("a call was forwarded to PostgreSQL".into());
    }
    Ok(())
}
