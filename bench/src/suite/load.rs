//! `load`: the time and memory that a table takes, with its key and one more index.

use std::time::Instant;

use hmhybrid_client::proto::Route;
use hmhybrid_wire::{Code, Connection};

use super::report::{Load, median};
use super::stack::Stack;
use super::{Options, keyed};
use crate::Result;

pub async fn run(stack: &mut Stack, options: &Options) -> Result<Load> {
    let (rows, runs) = (options.rows(), options.runs);
    eprintln!("load, {rows} rows");
    stack.set_flags(Vec::new()).await?;
    let schema = stack.schema().await?;
    keyed::create(&schema, rows).await?;
    stack.checkpoint().await?;
    let mut patterns = keyed::patterns(false);
    patterns.push(keyed::search_by("c"));

    let mut postgres = schema.connect().await?;
    let mut samples = Vec::new();
    for run in 1..=runs {
        stack.reset_server().await?;
        let copy = copy_out(&mut postgres).await?;
        let before = stack.client.status().await?.resident_bytes;
        let began = Instant::now();
        stack.register(&schema, &patterns, Route::Memory).await?;
        let load = began.elapsed().as_secs_f64();
        let after = stack.client.status().await?.resident_bytes;
        let loaded = stack.table(&schema).await?.rows;
        if loaded != rows {
            return Err(format!("the server loaded {loaded} rows, not {rows}").into());
        }
        eprintln!("  run {run} of {runs}: COPY {copy:.2} s, hmhybrid {load:.2} s");
        samples.push([copy, load, before as f64, after as f64]);
    }
    let [copy, load, before, after] = [0, 1, 2, 3].map(|at| median(samples.iter().map(|s| s[at])));
    Ok(Load {
        rows,
        runs,
        load_seconds: load,
        copy_seconds: copy,
        ratio: copy / load,
        resident_before_bytes: (before > 0.0).then_some(before as u64),
        resident_bytes: (after > 0.0).then_some(after as u64),
    })
}

/// The seconds that it takes to receive every row and do nothing with it.
async fn copy_out(postgres: &mut Connection) -> Result<f64> {
    let began = Instant::now();
    match postgres
        .batch("COPY records TO STDOUT (FORMAT binary)")
        .await
    {
        // The connection reads a COPY to its end, and only then says that it kept nothing.
        Err(error) if error.code != Code::NOT_SUPPORTED => Err(error.into()),
        _ => Ok(began.elapsed().as_secs_f64()),
    }
}
