//! `hmhybrid query`: runs one call and prints its rows as they arrive.

mod cell;
pub mod formats;

use std::io::Write;

use hmhybrid_client::{Call, RowStream, Rows};

use self::formats::{Printer, Summary};
use crate::args::Query;
use crate::failure::{Failure, Outcome};
use crate::output::Output;

pub async fn run(query: Query, out: &mut Output) -> Outcome {
    let client = query.server.connect().await?;
    let (first, parts) = match &query.key {
        Some(key) => {
            let mut results = client
                .once(key, vec![call_of(&query).with_columns()])
                .await?;
            (results.pop().unwrap_or_default(), None)
        }
        None => {
            let mut parts = client.stream(call_of(&query)).await?;
            (
                parts.next().await.transpose()?.unwrap_or_default(),
                Some(parts),
            )
        }
    };
    let mut printer = formats::start(query.format, first.columns(), out)?;
    match print_parts(first, parts, &mut *printer, out).await {
        Ok(summary) => Ok(printer.finish(&summary, out)?),
        Err(failure) => {
            if let Failure::Error(error) = &failure {
                let _ = printer.fail(error, out);
            }
            Err(failure)
        }
    }
}

fn call_of(query: &Query) -> Call {
    let mut words = query.words.iter();
    let call = match &query.sql {
        Some(sql) => Call::sql(sql),
        None => Call::named(words.next().expect("a name is required without --sql")),
    };
    words.fold(call, |call, word| {
        call.bind((*word != query.null).then_some(word))
    })
}

async fn print_parts(
    mut part: Rows,
    mut rest: Option<RowStream>,
    printer: &mut dyn Printer,
    out: &mut Output,
) -> Outcome<Summary> {
    let mut summary = Summary::default();
    loop {
        for row in part.iter() {
            printer.row(row.values(), out)?;
        }
        out.flush()?;
        summary.rows += part.len() as u64;
        summary.affected = part.affected();
        summary.forwarded |= part.forwarded();
        summary.repeated = part.repeated();
        let Some(rest) = &mut rest else {
            return Ok(summary);
        };
        match rest.next().await {
            Some(next) => part = next?,
            None => return Ok(summary),
        }
    }
}
