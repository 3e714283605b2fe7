use std::io::{BufWriter, Write};
use std::path::PathBuf;

use super::output::{Format, Output};
use crate::process::cluster::ClusterOptions;
use crate::report::keys::{self, Ranges};
use crate::view::reader;

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// The HashRing
    #[arg(required_unless_present = "ring_file")]
    name: Option<String>,
    /// A ring.json, or its ConfigMap as kubectl prints it
    #[arg(long, value_name = "PATH", conflicts_with = "name")]
    ring_file: Option<PathBuf>,
    /// Only the ranges that this member holds
    #[arg(long)]
    member: Option<String>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    cluster: ClusterOptions,
}

pub(super) fn run(options: &Options) -> anyhow::Result<()> {
    let ring = reader::ring_from(
        options.ring_file.as_deref(),
        options.name.as_deref(),
        &options.cluster,
    )?;
    let spans = keys::spans_of(&ring, options.member.as_deref())?;
    if options.output.format == Format::Json {
        return super::output::print(&(serde_json::to_string(&Ranges::of(&ring, spans))? + "\n"));
    }
    let mut out = BufWriter::new(std::io::stdout().lock());
    for span in spans {
        write!(out, "{}\t{}", ring.token(span.first), ring.token(span.last))?;
        let (holders, _) = keys::holders_and_missing(&ring, span);
        (holders.iter()).try_for_each(|name| write!(out, "\t{name}"))?;
        writeln!(out)?;
    }
    Ok(out.flush()?)
}
