//! The command line.

mod build;
mod compare;
mod dashboard;
mod diff;
mod drain;
mod history;
mod lookup;
mod output;
mod plan;
mod ranges;
mod refill;
mod sidecar;
mod status;

use std::io::ErrorKind;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::{api, operator};

/// Consistent hashing as a Kubernetes primitive.
#[derive(Parser)]
#[command(name = "hashring", version, args_override_self = true)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the controller that publishes rings; the Helm chart does this for you
    #[command(
        after_help = "Example:\n  hashring operator --watch-namespace shop --leader-election=false"
    )]
    Operator(operator::Options),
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
    /// Print each range's first and last position with its holders
    #[command(after_help = "Examples:
  hashring ranges cache --member cache-0
  hashring ranges --ring-file ring.json -o json")]
    Ranges(ranges::Options),
    /// Show what moves between two rings, from whom to whom, beside the least possible
    #[command(after_help = "Example:\n  hashring diff old.json new.json")]
    Diff(diff::Options),
    /// Show the balance, movement and lookup time of every algorithm, and of hash % N
    #[command(after_help = "Example:\n  hashring compare --members 12 --zones 3")]
    Compare(compare::Options),
    /// Show a ring's health, who holds how much, and what last moved
    #[command(after_help = "Examples:
  hashring status cache
  hashring status cache --watch
  hashring status --ring-file ring.json --all
  hashring status cache -o json | jq .ring.keysWithoutQuorum")]
    Status(status::Options),
    /// Serve a read-only web page for every ring of a namespace, on loopback
    #[command(after_help = "Examples:
  hashring dashboard
  hashring dashboard -n shop --listen 127.0.0.1:0")]
    Dashboard(dashboard::Options),
    /// List a live ring's last revisions, or print one of them
    #[command(after_help = "Examples:
  hashring history cache
  hashring history cache --revision 6 > old.json")]
    History(history::Options),
    /// Preview what resizing a live ring would move, and in how many steps; changes nothing
    #[command(after_help = "Example:\n  hashring plan cache --replicas 9")]
    Plan(plan::Options),
    /// Move all of a member's ranges to the others, and show the progress
    #[command(after_help = "Examples:
  hashring drain cache cache-4
  hashring drain cache cache-4 --undo")]
    Drain(drain::Options),
    /// Say that a member has lost its data, so that it is not read until it has been refilled
    #[command(after_help = "Examples:
  hashring refill kv kv-4
  hashring refill kv kv-4 --accept")]
    Refill(refill::Options),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  source <(hashring completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Print the HashRing CustomResourceDefinition
    #[command(after_help = "Example:\n  hashring crd | kubectl apply -f -")]
    Crd {
        /// Print its reference page instead
        #[arg(long)]
        markdown: bool,
    },
}

/// Runs the command that the process's arguments name. `allocated` reads the size of the heap.
pub fn main(allocated: fn() -> usize) -> ExitCode {
    crate::process::proxy::drop_unreadable_exemptions();
    let Err(error) = run(parse().command, allocated) else {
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

/// Installed as `kubectl-hashring`, the binary is a kubectl plugin, and its usage lines say so.
fn parse() -> Cli {
    let program = std::env::args_os().next().map(std::path::PathBuf::from);
    let is_plugin = program.is_some_and(|path| path.ends_with("kubectl-hashring"));
    let command = if is_plugin {
        Cli::command().bin_name("kubectl hashring")
    } else {
        Cli::command()
    };
    Cli::from_arg_matches(&command.get_matches()).unwrap_or_else(|error| error.exit())
}

fn run(command: Command, allocated: fn() -> usize) -> anyhow::Result<()> {
    match command {
        Command::Sidecar(options) => sidecar::run(*options, allocated),
        Command::Build(options) => build::run(&options),
        Command::Lookup(options) => lookup::run(options),
        Command::Ranges(options) => ranges::run(&options),
        Command::Status(options) => status::run(&options),
        Command::Dashboard(options) => dashboard::run(&options),
        Command::Operator(options) => operator::run(options),
        Command::Compare(options) => compare::run(&options),
        Command::History(options) => history::run(&options),
        Command::Plan(options) => plan::run(&options),
        Command::Drain(options) => drain::run(&options),
        Command::Refill(options) => refill::run(&options),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "hashring", &mut script);
            output::print(&String::from_utf8_lossy(&script))
        }
        Command::Diff(options) => diff::run(&options),
        Command::Crd { markdown: true } => output::print(&api::reference::markdown()),
        Command::Crd { markdown: false } => {
            output::print(&serde_saphyr::to_string(&api::crd::definition())?)
        }
    }
}
