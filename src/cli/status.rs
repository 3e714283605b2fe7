//! `hashring status`.

use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::ensure;
use k8s_openapi::jiff::Timestamp;
use tokio::time::MissedTickBehavior;

use super::output::{self, Format, Output};
use crate::input::ring_file;
use crate::process::{self, cluster::ClusterOptions};
use crate::report::{Stale, Summary};
use crate::sidecar::current::Current;
use crate::sidecar::source;
use crate::view::reader::Reader;
use crate::view::terminal::Terminal;

const REFRESH: Duration = Duration::from_millis(500);

#[derive(Debug, clap::Args)]
#[group(skip)]
#[command(group = clap::ArgGroup::new("source").required(true))]
pub(super) struct Options {
    /// The HashRing
    #[arg(group = "source")]
    name: Option<String>,
    /// A ring.json, or its ConfigMap as kubectl prints it
    #[arg(long, group = "source", value_name = "PATH")]
    ring_file: Option<PathBuf>,
    /// Keep showing the ring as it changes
    #[arg(short, long)]
    watch: bool,
    /// List every member of a large ring, not only those that stand out
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    cluster: ClusterOptions,
}

pub(super) fn run(options: &Options) -> anyhow::Result<()> {
    match (&options.ring_file, &options.name) {
        (Some(path), _) => show_file(options, path),
        (None, name) => show_live(options, name.as_deref().unwrap_or_default()),
    }
}

fn show_file(options: &Options, path: &Path) -> anyhow::Result<()> {
    ensure!(
        !options.watch || path.is_file() || (path != "-" && !path.exists()),
        "--watch needs a regular file, which it can read again"
    );
    let ring = ring_file::read(path)?;
    let first = Summary::of(&ring.document().name, Some(&ring), None);
    if !options.watch {
        return print(options, &first);
    }
    process::runtime(1)?.block_on(async {
        let current = Current::default();
        tokio::spawn(source::file::follow(path.into(), current.clone()));
        let next = async || {
            let loaded = current.get();
            let latest = loaded.as_deref().map_or(&ring, Deref::deref);
            Ok(current.summary(latest))
        };
        watch(options, first, next).await
    })
}

fn show_live(options: &Options, name: &str) -> anyhow::Result<()> {
    Reader::run(&options.cluster, async |reader| {
        let first = reader.read(name).await?.summary();
        if options.watch {
            let next = async || Ok(reader.read(name).await?.summary());
            return watch(options, first, next).await;
        }
        print(options, &first)?;
        ensure!(first.ring.is_some(), "HashRing {name:?} has no usable ring");
        Ok(())
    })
}

fn print(options: &Options, summary: &Summary) -> anyhow::Result<()> {
    let text = |summary: &Summary| Terminal::detect().page(summary, options.all);
    options.output.show(summary, text)
}

/// Runs until interrupted. When `next` fails, the last summary stays up and is marked as stale.
async fn watch(
    options: &Options,
    mut summary: Summary,
    next: impl AsyncFn() -> anyhow::Result<Summary>,
) -> anyhow::Result<()> {
    let is_text = options.output.format == Format::Text;
    // Every member of a large ring would not fit on a screen that is redrawn.
    let redraws = is_text && !options.all && Terminal::detect().is_styled();
    if redraws {
        output::print(&Terminal::detect().blank_screen())?;
    }
    let mut ticks = tokio::time::interval_at(tokio::time::Instant::now() + REFRESH, REFRESH);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (mut printed, mut heard) = (None, Timestamp::now());
    loop {
        if redraws {
            output::print(&Terminal::detect().frame(&summary))?;
        } else if printed.as_ref() != Some(&summary) {
            if is_text {
                let gap = if printed.is_some() { "\n" } else { "" };
                output::print(&format!("{gap}--- {:.0}\n", Timestamp::now()))?;
            }
            print(options, &summary)?;
            printed = Some(summary.clone());
        }
        ticks.tick().await;
        match next().await {
            Ok(fresh) => (summary, heard) = (fresh, Timestamp::now()),
            Err(error) => summary.stale = Some(Stale::new(heard, format!("{error:#}"))),
        }
    }
}
