use anyhow::Context;
use k8s_openapi::jiff::Timestamp;
use serde::Serialize;

use super::output::{self, Output, table};
use crate::api::percent;
use crate::operator::history;
use crate::operator::published::Published;
use crate::process::cluster::{ClusterOptions, object_name};
use crate::ring::Change;
use crate::view::reader::Reader;

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// The HashRing
    #[arg(value_parser = object_name)]
    name: String,
    /// Print this revision's ring.json, for `hashring diff` or `hashring lookup`
    #[arg(long, value_name = "N")]
    revision: Option<u64>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    cluster: ClusterOptions,
}

#[derive(Serialize)]
struct Entry {
    revision: u64,
    time: Option<String>,
    members: usize,
    change: Option<Change>,
}

pub(super) fn run(options: &Options) -> anyhow::Result<()> {
    let recorded = Reader::run(&options.cluster, async |reader| {
        let recorded = history::fetch(&reader.client, reader.namespace(), &options.name).await?;
        // A retained history has no HashRing.
        if recorded.is_empty() {
            reader.resource(&options.name).await?;
        }
        Ok(recorded)
    })?;
    let mut states = recorded
        .iter()
        .map(Published::read)
        .collect::<Result<Vec<_>, _>>()
        .context("a history entry is unreadable")?;
    // A handoff passes through several states within one revision.
    states.dedup_by_key(|state| state.document.revision);
    states.reverse();

    if let Some(revision) = options.revision {
        let kept: Vec<u64> = states.iter().map(|state| state.document.revision).collect();
        let state = states
            .iter()
            .find(|state| state.document.revision == revision);
        let state = state.with_context(|| {
            format!("revision {revision} is not in the history, which has {kept:?}")
        })?;
        return output::print(&(state.document.to_json() + "\n"));
    }
    let entry = |state: &Published| Entry {
        revision: state.document.revision,
        time: state
            .notes
            .changed_at
            .and_then(|time| Timestamp::from_second(time.0 / 1000).ok())
            .map(|time| time.to_string()),
        members: state.document.roster().count(),
        change: state.document.last_change.clone(),
    };
    options
        .output
        .show(&states.iter().map(entry).collect::<Vec<_>>(), |entries| {
            table(
                [
                    "REVISION",
                    "TIME",
                    "MEMBERS",
                    "COPIES MOVED",
                    "LEAST POSSIBLE",
                    "PRIMARIES MOVED",
                ],
                entries.iter().map(row),
            )
        })
}

fn row(entry: &Entry) -> [String; 6] {
    let share = |of: fn(&Change) -> f64| {
        entry
            .change
            .as_ref()
            .map_or("-".into(), |change| percent(of(change)))
    };
    [
        entry.revision.to_string(),
        entry.time.clone().unwrap_or("-".into()),
        entry.members.to_string(),
        share(|change| change.copies_moved),
        share(|change| change.least_copies),
        share(|change| change.primaries_moved),
    ]
}
