use std::collections::{BTreeMap, BTreeSet};

use anyhow::{anyhow, ensure};
use serde::Serialize;

use super::diff::Diff;
use super::output::Output;
use crate::api::Settings;
use crate::api::spec::Mode;
use crate::membership::ordinal;
use crate::placement::{self, steps};
use crate::process::cluster::{ClusterOptions, object_name};
use crate::ring::{Document, MAX_MEMBERS, Member, Ring, State};
use crate::view::reader::Reader;

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// The HashRing
    #[arg(value_parser = object_name)]
    name: String,
    /// The number of members to preview
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=MAX_MEMBERS as i64))]
    replicas: u16,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    cluster: ClusterOptions,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Plan {
    #[serde(flatten)]
    diff: Diff,
    mode: Mode,
    steps: usize,
    /// Not counting the time that copying takes.
    least_seconds: f64,
    /// Pods that do not exist yet, with the zones that they are assumed to land in.
    assumed_zones: BTreeMap<String, String>,
}

pub(super) fn run(options: &Options) -> anyhow::Result<()> {
    let (resource, ring) = Reader::run(&options.cluster, async |reader| {
        reader.both(&options.name).await
    })?;
    ensure!(!ring.members().is_empty(), "the ring has no members yet");
    let settings = resource.spec.settings().map_err(|error| anyhow!(error))?;
    options.output.show(
        &plan(&settings, &ring, options.replicas.into())?,
        Plan::text,
    )
}

fn plan(settings: &Settings, ring: &Ring, size: usize) -> anyhow::Result<Plan> {
    let (members, nobody) = (resized(ring, size), BTreeSet::new());
    let request = settings.request(&members, &nobody);
    let current = Document {
        handoff: None,
        ..ring.document().clone()
    };
    let target = placement::target(request, &current)?;
    let steps = match settings.mode {
        Mode::Immediate => 1,
        _ => {
            steps::route(
                request,
                &current,
                &target,
                settings.max_move_percent,
                |_, _| false,
            )?
            .distance
            .steps
        }
    };
    let next = placement::succeed(ring, target)?;
    let steps = if next.revision() == ring.revision() {
        0
    } else {
        steps
    };
    let intervals = match settings.mode {
        Mode::Fenced => 0,
        Mode::Acknowledged => 2 * steps,
        Mode::Immediate | Mode::Paced => steps.saturating_sub(1),
    };
    let joiners = members
        .iter()
        .filter(|member| ring.id_of(&member.name).is_none());
    Ok(Plan {
        diff: Diff::between(ring, &next),
        mode: settings.mode,
        steps,
        least_seconds: settings.interval.as_secs_f64() * intervals as f64,
        assumed_zones: joiners
            .map(|member| (member.name.clone(), member.zone.clone()))
            .collect(),
    })
}

/// The members as a StatefulSet would leave them: the last ones go, and new ones continue the
/// numbering, each landing beside a member of the emptiest zone.
fn resized(ring: &Ring, size: usize) -> Vec<Member> {
    let mut members = ring.members().to_vec();
    members
        .iter_mut()
        .filter(|member| !member.leaving)
        .skip(size)
        .for_each(|member| member.leaving = true);
    let mut zones = BTreeMap::<&str, Vec<&Member>>::new();
    ring.document()
        .roster()
        .for_each(|member| zones.entry(&member.zone).or_default().push(member));
    let mut added = BTreeMap::<&str, usize>::new();

    let last = ring
        .document()
        .roster()
        .last()
        .and_then(|member| ordinal(&member.name));
    let (stem, highest) = last.unwrap_or(("new", 0));
    let names = (u64::from(highest) + 1..).map(|number| format!("{stem}-{number}"));
    for name in names.take(size.saturating_sub(ring.document().roster().count())) {
        let count = |zone: &str| added.get(zone).copied().unwrap_or(0);
        let Some((&zone, neighbours)) = zones
            .iter()
            .min_by_key(|(zone, present)| present.len() + count(zone))
        else {
            break;
        };
        let neighbour = neighbours[count(zone) % neighbours.len()];
        *added.entry(zone).or_default() += 1;
        members.retain(|member| member.name != name);
        members.push(Member {
            name,
            address: None,
            state: State::Up,
            ..neighbour.clone()
        });
    }
    members
}

impl Plan {
    fn text(&self) -> String {
        let mut text = format!("Steps       {} ({:?})", self.steps, self.mode);
        if self.least_seconds > 0.0 {
            let duration =
                k8s_openapi::jiff::SignedDuration::from_secs(self.least_seconds.ceil() as i64);
            text += &format!(", taking at least {duration:#}");
        }
        text += &format!("\n{}", self.diff.text());
        if !self.assumed_zones.is_empty() {
            text += "\nNew pods are assumed to land in the emptiest zones.\n";
        }
        text
    }
}
