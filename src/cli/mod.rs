//! The command line.

mod build;
mod diff;
mod live;
mod lookup;
mod output;
mod ranges;
mod view;

use std::io::ErrorKind;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::{api, sidecar};

/// Consistent hashing as a Kubernetes primitive.
#[derive(Parser)]
#[command(name = "hashring", version, args_override_self = true)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve a ring: lookups, a web page, and proxies for HTTP, gRPC, memcached and Redis
    #[command(after_help = "Examples:
  hashring sidecar --ring cache
  hashring sidecar --ring-file /etc/hashring/ring.json --memcached-listen 127.0.0.1:11211
  hashring sidecar --ring web --http-listen 127.0.0.1:8080 --http-key cookie:session")]
    Sidecar(Box<sidecar::Options>),
    /// Print the ring.json that a HashRing with fixed members settles on; needs no cluster
    #[command(after_help = "Examples:
  hashring build -f ring.yaml > old.json
  hashring build -f bigger.yaml --from old.json > new.json")]
    Build(build::Options),
    /// Print each key with its replicas, the primary first
    #[command(after_help = "Examples:
  hashring lookup cache user:42 user:43
  hashring lookup --ring-file ring.json < keys.txt")]
    Lookup(lookup::Options),
    /// Print each range's first and last position with its replicas
    #[command(after_help = "Examples:
  hashring ranges cache --member cache-0
  hashring ranges --ring-file ring.json -o json")]
    Ranges(ranges::Options),
    /// Show what moves between two rings, from whom to whom, beside the least possible
    #[command(after_help = "Example:\n  hashring diff old.json new.json")]
    Diff(diff::Options),
    #[command(flatten)]
    View(view::Command),
    /// Print the HashRing CustomResourceDefinition
    #[command(after_help = "Example:\n  hashring crd | kubectl apply -f -")]
    Crd {
        /// Print its reference page instead
        #[arg(long)]
        markdown: bool,
    },
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let Err(error) = run(Cli::parse().command) else {
        return ExitCode::SUCCESS;
    };
    // As in `hashring ranges | head`: the reader has all that it wants.
    if error
        .downcast_ref::<std::io::Error>()
        .is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    eprintln!("error: {error:#}");
    ExitCode::FAILURE
}

fn run(command: Command) -> anyhow::Result<()> {
    match command {
        Command::Sidecar(options) => sidecar::run(*options),
        Command::Build(options) => build::run(&options),
        Command::Lookup(options) => lookup::run(options),
        Command::Ranges(options) => ranges::run(&options),
        Command::View(command) => view::run(command),
        Command::Diff(options) => diff::run(&options),
        Command::Crd { markdown: true } => output::print(&api::reference::markdown()),
        Command::Crd { markdown: false } => {
            output::print(&serde_saphyr::to_string(&api::crd::definition())?)
        }
    }
}
