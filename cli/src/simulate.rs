use crate::failure::Outcome;
use crate::output::Output;

#[derive(clap::Args)]
pub struct Simulate {}

pub fn run(_: Simulate, _: &mut Output) -> Outcome {
    todo!()
}
