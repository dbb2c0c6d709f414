use crate::failure::Outcome;
use crate::output::Output;

#[derive(clap::Subcommand)]
pub enum Trace {
    Replay,
}

pub async fn run(_: Trace, _: &mut Output) -> Outcome {
    todo!()
}
