//! Reading a HashRing together with its published ring, cheaply enough to do so every second.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::ListParams;
use kube::core::DeserializeGuard;
use kube::{Api, Client, ResourceExt};
use parking_lot::Mutex;

use crate::api::{self, HashRing, RING_KEY, RING_LABEL};
use crate::input::ring_file;
use crate::process::cluster::{CallError, ClusterOptions, call, object_name};
use crate::report::{Notice, Severity, Summary};
use crate::ring::Ring;

pub(crate) struct Reader {
    pub client: Client,
    /// By ConfigMap, with its resource version. A ring can be a megabyte, and rarely changes.
    parsed: Mutex<HashMap<String, (Option<String>, Published)>>,
}

/// A ring, or why there is none.
type Published = Result<Arc<Ring>, String>;

pub(crate) struct Reading {
    name: String,
    namespace: String,
    /// `None` for someone who may read only the ConfigMap, as a sidecar's Role allows.
    resource: Option<HashRing>,
    pub ring: Published,
}

/// The ring in a file if one is given, or else the live ring of that name.
pub(crate) fn ring_from(
    file: Option<&Path>,
    name: Option<&str>,
    cluster: &ClusterOptions,
) -> anyhow::Result<Arc<Ring>> {
    if let Some(path) = file {
        return ring_file::read(path).map(Arc::new);
    }
    let name = name.context("name a HashRing, or pass --ring-file")?;
    object_name(name).map_err(anyhow::Error::msg)?;
    Reader::run(cluster, async |reader| reader.read(name).await?.into_ring())
}

impl Reader {
    /// Runs a command's work against the chosen cluster.
    pub(crate) fn run<T>(
        cluster: &ClusterOptions,
        work: impl AsyncFnOnce(Self) -> anyhow::Result<T>,
    ) -> anyhow::Result<T> {
        crate::process::runtime(1)?.block_on(async {
            let (client, parsed) = (cluster.client().await?, Mutex::default());
            work(Self { client, parsed }).await
        })
    }

    pub(crate) fn namespace(&self) -> &str {
        self.client.default_namespace()
    }

    /// Every HashRing of the namespace that this release can read.
    pub(crate) async fn list(&self) -> Result<Vec<HashRing>, CallError> {
        let rings = Api::<DeserializeGuard<HashRing>>::default_namespaced(self.client.clone());
        let rings = call(rings.list(&ListParams::default())).await?;
        Ok(rings.into_iter().filter_map(|ring| ring.0.ok()).collect())
    }

    pub(crate) async fn read(&self, name: &str) -> Result<Reading, CallError> {
        let resource = match self.resource(name).await {
            Err(CallError::Refused { code: 403, .. }) => None,
            found => Some(found?),
        };
        self.reading(name, resource).await
    }

    /// For a command that can do without neither.
    pub(crate) async fn both(&self, name: &str) -> anyhow::Result<(HashRing, Arc<Ring>)> {
        let resource = self.resource(name).await?;
        let reading = self.reading(name, Some(resource.clone())).await?;
        Ok((resource, reading.into_ring()?))
    }

    async fn reading(&self, name: &str, resource: Option<HashRing>) -> Result<Reading, CallError> {
        let config_map = resource.as_ref().map_or_else(
            || api::default_config_map_name(name),
            HashRing::config_map_name,
        );
        Ok(Reading {
            name: name.into(),
            namespace: self.namespace().into(),
            ring: self.published(name, &config_map).await?,
            resource,
        })
    }

    pub(crate) async fn resource(&self, name: &str) -> Result<HashRing, CallError> {
        let missing = || CallError::Refused {
            code: 404,
            message: format!(
                "there is no HashRing {name:?} in namespace {:?}; `kubectl get hashrings -A` lists them",
                self.namespace()
            ),
        };
        if object_name(name).is_err() {
            return Err(missing());
        }
        match call(Api::default_namespaced(self.client.clone()).get(name)).await {
            Err(error) if error.is_not_found() => Err(missing()),
            found => found,
        }
    }

    async fn published(&self, ring: &str, name: &str) -> Result<Published, CallError> {
        let config_maps = Api::<ConfigMap>::default_namespaced(self.client.clone());
        let Some(head) = call(config_maps.get_metadata_opt(name)).await? else {
            self.parsed.lock().remove(name);
            return Ok(Err(format!("ConfigMap {name} does not exist")));
        };
        if let Some(owner) = head.labels().get(RING_LABEL).filter(|&owner| owner != ring) {
            return Ok(Err(format!("ConfigMap {name} belongs to HashRing {owner}")));
        }
        if let Some((version, published)) = self.parsed.lock().get(name)
            && *version == head.metadata.resource_version
        {
            return Ok(published.clone());
        }
        let config_map = call(config_maps.get_opt(name)).await?.unwrap_or_default();
        let published = match config_map.data.as_ref().and_then(|data| data.get(RING_KEY)) {
            Some(json) => Ring::from_json(json.as_bytes())
                .map(Arc::new)
                .map_err(|error| format!("ConfigMap {name}: {error}")),
            None => Err(format!("ConfigMap {name} has no {RING_KEY}")),
        };
        let entry = (config_map.metadata.resource_version, published.clone());
        self.parsed.lock().insert(name.into(), entry);
        Ok(published)
    }
}

impl Reading {
    fn into_ring(self) -> anyhow::Result<Arc<Ring>> {
        let name = self.name;
        self.ring.map_err(|cause| {
            anyhow!("HashRing {name:?} has not published a ring; `kubectl describe hashring {name}` says why: {cause}")
        })
    }

    pub(crate) fn summary(&self) -> Summary {
        let ring = self.ring.as_deref().ok();
        let mut summary = Summary::of(&self.name, ring, self.resource.as_ref());
        summary.namespace = Some(self.namespace.clone());
        if let Err(cause) = &self.ring {
            let notice = Notice::new(Severity::Error, "No ring", cause);
            summary.notices.insert(0, notice);
        }
        if self.resource.is_none() {
            let message = "you may not read the HashRing, so conditions and progress are missing";
            let notice = Notice::new(Severity::Info, "Partial", message);
            summary.notices.push(notice);
        }
        summary
    }
}
