use std::path::PathBuf;

use serde::Serialize;

use super::output::{Output, table};
use crate::api::percent;
use crate::input::ring_file;
use crate::placement::change;
use crate::report::Report;
use crate::ring::{Change, Ring};

const SHOWN_FLOWS: usize = 20;

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// The ring before: a ring.json, or its ConfigMap as kubectl prints it
    #[arg(value_name = "OLD.json")]
    old: PathBuf,
    /// The ring after
    #[arg(value_name = "NEW.json")]
    new: PathBuf,
    #[command(flatten)]
    output: Output,
}

pub(super) fn run(options: &Options) -> anyhow::Result<()> {
    let (old, new) = (
        ring_file::read(&options.old)?,
        ring_file::read(&options.new)?,
    );
    options.output.show(&Diff::between(&old, &new), Diff::text)
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Diff {
    before: Side,
    after: Side,
    /// False if the shares were measured on a sample of keys.
    exact: bool,
    #[serde(flatten)]
    change: Change,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Side {
    revision: u64,
    members: usize,
    imbalance: f64,
}

impl Diff {
    pub(super) fn between(old: &Ring, new: &Ring) -> Self {
        let side = |ring: &Ring| Side {
            revision: ring.revision(),
            members: ring.document().roster().count(),
            imbalance: Report::of(ring).imbalance,
        };
        Self {
            before: side(old),
            after: side(new),
            exact: change::is_exact(old, new),
            change: change::between(old, new).unwrap_or_default(),
        }
    }

    pub(super) fn text(&self) -> String {
        let Self {
            before,
            after,
            change,
            ..
        } = self;
        let mut text = format!(
            "Members     {} -> {} ({} joined, {} left)\n\
             Imbalance   {} -> {}\n\
             Copies      {} move; the least possible is {}\n\
             Primaries   {} move; the least possible is {}\n",
            before.members,
            after.members,
            change.joined,
            change.left,
            percent(before.imbalance),
            percent(after.imbalance),
            percent(change.copies_moved),
            percent(change.least_copies),
            percent(change.primaries_moved),
            percent(change.least_primaries),
        );
        if !self.exact {
            text += "Measured on a sample of keys, since these rings have no ranges in common.\n";
        }
        if !change.flows.is_empty() {
            let flows = change.flows.iter().take(SHOWN_FLOWS);
            let rows = flows.map(|flow| {
                [
                    flow.from.clone().unwrap_or_else(|| "(new copy)".into()),
                    flow.to.clone(),
                    percent(flow.share),
                ]
            });
            text += &format!("\n{}", table(["FROM", "TO", "OF ALL COPIES"], rows));
        }
        if let Some(hidden @ 1..) = change.flows.len().checked_sub(SHOWN_FLOWS) {
            text += &format!("and {hidden} smaller; -o json lists them all\n");
        }
        text
    }
}
