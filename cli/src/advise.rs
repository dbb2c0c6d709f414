use crate::failure::Outcome;
use crate::output::Output;

#[derive(clap::Args)]
pub struct Advise {}

pub async fn run(_: Advise, _: &mut Output) -> Outcome {
    todo!()
}
