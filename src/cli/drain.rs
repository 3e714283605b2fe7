use std::time::Duration;

use anyhow::{Context, bail, ensure};
use k8s_openapi::api::core::v1::Pod;
use kube::Api;
use kube::api::{Patch, PatchParams};
use serde::Serialize;
use serde_json::json;

use super::output::Output;
use crate::api::{HashRing, annotations, duration, percent};
use crate::placement::steps;
use crate::process::cluster::{ClusterOptions, call, object_name};
use crate::report::Report;
use crate::ring::Ring;
use crate::view::reader::Reader;

const POLL_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// The HashRing
    #[arg(value_parser = object_name)]
    name: String,
    /// The member, which is its pod's name
    #[arg(value_parser = object_name)]
    member: String,
    /// Let the member take ranges again
    #[arg(long)]
    undo: bool,
    /// Return at once instead of waiting until it holds nothing
    #[arg(long)]
    no_wait: bool,
    /// Stop waiting after this long, and fail; the drain carries on
    #[arg(long, value_parser = duration::parse, value_name = "DURATION", conflicts_with = "no_wait")]
    timeout: Option<Duration>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    cluster: ClusterOptions,
}

#[derive(PartialEq, Serialize)]
struct Progress {
    member: String,
    /// The share of the keys that it has a copy of.
    holds: f64,
    /// It holds nothing, and is party to no handoff.
    drained: bool,
    /// What the operator is waiting for.
    note: Option<String>,
}

pub(super) fn run(options: &Options) -> anyhow::Result<()> {
    Reader::run(&options.cluster, async |reader| {
        annotate(options, &reader).await?;
        if options.undo {
            eprintln!(
                "{} may take ranges again; `hashring status {} --watch` shows them return",
                options.member, options.name
            );
            return Ok(());
        }
        let following = tokio::time::timeout(
            options.timeout.unwrap_or(Duration::MAX),
            follow(options, &reader),
        );
        following
            .await
            .ok()
            .context("timed out; the drain carries on, and --undo stops it")?
    })
}

async fn annotate(options: &Options, reader: &Reader) -> anyhow::Result<()> {
    let (
        Options {
            name, member, undo, ..
        },
        (resource, ring),
    ) = (options, reader.both(&options.name).await?);
    ensure!(
        resource.spec.service.is_some(),
        "{name:?} has fixed members; to drain one, take it out of spec.members"
    );
    if !undo {
        ensure!(
            ring.id_of(member).is_some(),
            "{name:?} has no member {member:?}; `hashring status {name}` lists them"
        );
        ensure!(
            ring.document().roster().any(|other| other.name != *member),
            "{member:?} is the last member, so its ranges have nowhere to go"
        );
    }
    let patch = Patch::Merge(
        json!({"metadata": {"annotations": {annotations::DRAIN: (!undo).then_some("true")}}}),
    );
    match call(
        Api::<Pod>::default_namespaced(reader.client.clone()).patch_metadata(
            member,
            &PatchParams::default(),
            &patch,
        ),
    )
    .await
    {
        Err(error) if error.is_not_found() => {
            bail!(
                "there is no pod {member:?}; if it is gone for good, run `kubectl annotate hashring {name} {}={member}`",
                annotations::LOST
            )
        }
        result => Ok(result.map(drop)?),
    }
}

/// Prints a line for each change, until the member is drained.
async fn follow(options: &Options, reader: &Reader) -> anyhow::Result<()> {
    let mut shown = None;
    loop {
        let (resource, ring) = reader.both(&options.name).await?;
        let progress = Progress::of(&options.member, &resource, &ring);
        if shown.as_ref() != Some(&progress) {
            options.output.show(&progress, Progress::text)?;
        }
        if progress.drained || options.no_wait {
            return Ok(());
        }
        shown = Some(progress);
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

impl Progress {
    fn of(member: &str, resource: &HashRing, ring: &Ring) -> Self {
        let conditions = resource.status.iter().flat_map(|status| &status.conditions);
        let message = |kind: &str| {
            conditions
                .clone()
                .find(|each| each.type_ == kind && each.status == "True")
                .map(|each| each.message.clone())
        };
        let paused = resource.spec.paused.then(|| "the ring is paused".into());
        Self {
            member: member.into(),
            holds: ring
                .id_of(member)
                .map_or(0.0, |id| Report::of(ring).members[usize::from(id)].holds),
            drained: !steps::in_use(ring.document()).contains(member),
            note: paused
                .or_else(|| message("Stalled"))
                .or_else(|| message("Reconciling")),
        }
    }

    fn text(&self) -> String {
        match &self.note {
            _ if self.drained => format!("{} is drained\n", self.member),
            Some(note) => format!(
                "{} holds {} of the keys; {note}\n",
                self.member,
                percent(self.holds)
            ),
            None => format!(
                "{} holds {} of the keys\n",
                self.member,
                percent(self.holds)
            ),
        }
    }
}
