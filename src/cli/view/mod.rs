//! The commands that show a ring.

mod reader;
mod status;
mod terminal;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Show a ring's health, who holds how much, and what last moved
    #[command(after_help = "Examples:
  hashring status cache
  hashring status cache --watch
  hashring status --ring-file ring.json --all
  hashring status cache -o json | jq .ring.keysWithoutQuorum")]
    Status(status::Options),
}

pub(super) fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Status(options) => status::run(&options),
    }
}
