use crate::failure::Outcome;
use crate::output::Output;

#[derive(clap::Subcommand)]
pub enum Archive {
    /// Run the scheduler against a modelled device, and report what it saves
    Simulate(crate::simulate::Simulate),
}

pub async fn run(command: Archive, out: &mut Output) -> Outcome {
    match command {
        Archive::Simulate(args) => crate::simulate::run(args, out),
    }
}
