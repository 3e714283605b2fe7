use std::time::Duration;

use anyhow::{Context, ensure};
use k8s_openapi::api::core::v1::ConfigMap;
use k8s_openapi::jiff::Timestamp;
use kube::api::{Patch, PatchParams};
use kube::{Api, Client};
use serde::Serialize;

use super::output::Output;
use crate::api::confirmations::{self, Request, Subject};
use crate::api::{duration, percent};
use crate::process::cluster::{ClusterOptions, call, object_name};
use crate::report::{Copies, Holding, Report};
use crate::ring::Ring;
use crate::view::reader::Reader;

const POLL_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// The HashRing, in Acknowledged or Fenced mode
    #[arg(value_parser = object_name)]
    name: String,
    /// The member
    member: String,
    /// Say the opposite: count it as a holder of all its ranges as it is, whatever it lacks
    #[arg(long)]
    accept: bool,
    /// How long to wait for the operator to act; the request stands after that
    #[arg(long, default_value = "30s", value_parser = duration::parse, value_name = "DURATION")]
    timeout: Duration,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    cluster: ClusterOptions,
}

/// Shares of the keys, once the operator has acted.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Effect<'a> {
    member: &'a str,
    holds: f64,
    missing: f64,
    keys_lost: f64,
}

pub(super) fn run(options: &Options) -> anyhow::Result<()> {
    let Options { name, member, .. } = options;
    let ring = Reader::run(&options.cluster, async |reader| {
        let resource = reader.resource(name).await?;
        let mode = resource.spec.rebalance.mode;
        ensure!(
            mode.hands_off(),
            "{name:?} is {mode:?}, so it does not know who holds the data; refill needs rebalance.mode Acknowledged or Fenced"
        );

        ensure!(
            reader.both(name).await?.1.id_of(member).is_some(),
            "{name:?} has no member {member:?}; `hashring status {name}` lists them"
        );
        let carried_out = tokio::time::timeout(options.timeout, ask(options, &reader.client)).await;
        carried_out
            .ok()
            .context("the operator has not acted; the request stands until it does")??;
        Ok(reader.both(name).await?.1)
    })?;
    options
        .output
        .show(&Effect::of(member, &ring), |effect| effect.text(name))
}

/// Leaves the request, and waits for the operator to remove it.
async fn ask(options: &Options, client: &Client) -> anyhow::Result<()> {
    let request = if options.accept {
        Request::Accept
    } else {
        Request::Empty
    };
    let text = format!("{} {}", request.word(), Timestamp::now());
    let config_maps = Api::<ConfigMap>::default_namespaced(client.clone());
    let name = confirmations::config_map_name(&options.name);
    let patch = Patch::Merge(Subject::Refill.patch(&options.member, &text));
    let mut stored = call(config_maps.patch(&name, &PatchParams::default(), &patch))
        .await
        .with_context(|| {
            format!("cannot leave the request in ConfigMap {name}, which the operator makes")
        })?;
    let key = Subject::Refill.key(&options.member);
    while stored
        .data
        .is_some_and(|data| data.get(&key) == Some(&text))
    {
        tokio::time::sleep(POLL_INTERVAL).await;
        stored = call(config_maps.get(&name)).await?;
    }
    Ok(())
}

impl<'a> Effect<'a> {
    fn of(member: &'a str, ring: &Ring) -> Self {
        let holding = |id| Report::of(ring).members[usize::from(id)];
        let Holding { holds, missing, .. } = ring.id_of(member).map(holding).unwrap_or_default();
        Self {
            member,
            holds,
            missing,
            keys_lost: Copies::of(ring).lost,
        }
    }

    fn text(&self, ring: &str) -> String {
        let mut text = format!("{} holds {} of the keys", self.member, percent(self.holds));
        if self.missing > 0.0 {
            text += &format!(
                ", and lacks {}; `hashring status {ring} --watch` shows the refill",
                percent(self.missing)
            );
        }
        if self.keys_lost > 0.0 {
            text += &format!(
                "\nNo copy survives of {} of the keys",
                percent(self.keys_lost)
            );
        }
        text + "\n"
    }
}
