//! Reading a ring from a cluster.

use std::path::Path;

use anyhow::{Context, anyhow};
use k8s_openapi::api::core::v1::ConfigMap;
use kube::{Api, Client};

use crate::api::{self, HashRing, RING_KEY};
use crate::input::ring_file;
use crate::process::cluster::{CallError, ClusterOptions, call, object_name};
use crate::ring::Ring;

/// Runs a command's work against the chosen cluster.
pub(super) fn with_client<T>(
    cluster: &ClusterOptions,
    work: impl AsyncFnOnce(Client) -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    crate::process::runtime(1)?.block_on(async { work(cluster.client().await?).await })
}

/// The ring in a file if one is given, or else the live ring of that name.
pub(super) fn ring_from(
    file: Option<&Path>,
    name: Option<&str>,
    cluster: &ClusterOptions,
) -> anyhow::Result<Ring> {
    if let Some(path) = file {
        return ring_file::read(path);
    }
    let name = name.context("name a HashRing, or pass --ring-file")?;
    object_name(name).map_err(anyhow::Error::msg)?;
    with_client(cluster, async |client| {
        // A sidecar's Role may read the ConfigMap and nothing else.
        let config_map =
            match call(Api::<HashRing>::default_namespaced(client.clone()).get(name)).await {
                Ok(resource) => resource.config_map_name(),
                Err(CallError::Refused { code: 403, .. }) => api::default_config_map_name(name),
                Err(error) => return Err(explain(&client, name, error)),
            };
        published(&client, name, &config_map).await
    })
}

pub(super) async fn resource(client: &Client, name: &str) -> anyhow::Result<HashRing> {
    let found = call(Api::default_namespaced(client.clone()).get(name)).await;
    found.map_err(|error| explain(client, name, error))
}

fn explain(client: &Client, name: &str, error: CallError) -> anyhow::Error {
    if !error.is_not_found() {
        return error.into();
    }
    let namespace = client.default_namespace();
    anyhow!(
        "there is no HashRing {name:?} in namespace {namespace:?}; `kubectl get hashrings -A` lists them"
    )
}

/// The ring that the operator has published for the HashRing `name`.
pub(super) async fn published(
    client: &Client,
    name: &str,
    config_map: &str,
) -> anyhow::Result<Ring> {
    let found =
        call(Api::<ConfigMap>::default_namespaced(client.clone()).get_opt(config_map)).await?;
    let json = found.and_then(|found| found.data?.remove(RING_KEY)).with_context(|| {
        format!("HashRing {name:?} has not published a ring; `kubectl describe hashring {name}` says why")
    })?;
    Ring::from_json(json.as_bytes()).with_context(|| format!("ConfigMap {config_map}"))
}
