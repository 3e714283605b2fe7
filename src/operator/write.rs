//! Writing one ring's objects. Each write is conditional, and its result goes straight into the caches.

use std::sync::Arc;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::autoscaling::v1::{Scale, ScaleSpec};
use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1 as events;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Resource};
use serde_json::json;
use tokio::sync::Semaphore;

use super::Context;
use super::decide::{Event, micro_time, now};
use super::published::Contents;
use super::watch::{
    DIGEST_ANNOTATION, Key, Metadata, Objects, RingResource, Slim, StoredRing, Versioned,
};
use crate::api::spec::DeletionPolicy;
use crate::api::{HashRing, HashRingStatus, RING_KEY, RING_LABEL, confirmations};
use crate::membership::Labels;
use crate::process::cluster::{CallError, call};

/// For each ring. With so many waiting for the API server, further Events are only logged.
pub(super) const MOST_EVENT_WRITERS: usize = 8;
const MANAGER: &str = "hashring-operator";
const MAX_NOTE_BYTES: usize = 1024;

pub(super) struct Resize {
    pub stateful_set: String,
    /// The resource version that the decision rests on.
    pub version: String,
    pub replicas: u32,
}

#[derive(Clone)]
pub(super) struct Writer {
    pub context: Arc<Context>,
    pub ring: Versioned<RingResource>,
    pub event_writers: Arc<Semaphore>,
}

impl Writer {
    pub(super) fn objects<V: Slim>(&self) -> Objects<V> {
        Objects::new(&self.context.client, Some(&self.ring.key.namespace))
    }

    pub(super) fn params(&self, resource: &'static str) -> PostParams {
        self.context.metrics.wrote(resource);
        PostParams {
            field_manager: Some(MANAGER.into()),
            ..PostParams::default()
        }
    }

    /// Marks an object as this ring's. `blockOwnerDeletion` is left off, since it needs more rights.
    pub(super) fn claim(&self, mut metadata: Metadata, policy: DeletionPolicy) -> Metadata {
        let labels = &mut metadata.labels;
        labels.insert(RING_LABEL.into(), self.ring.key.name.clone());
        labels.insert("app.kubernetes.io/managed-by".into(), MANAGER.into());
        let owners = &mut metadata.owner_references;
        owners.retain(|owner| owner.controller != Some(true) && owner.uid != self.ring.value.uid);
        owners.extend((policy == DeletionPolicy::Delete).then(|| OwnerReference {
            api_version: HashRing::api_version(&()).into(),
            kind: HashRing::kind(&()).into(),
            name: self.ring.key.name.clone(),
            uid: self.ring.value.uid.clone(),
            controller: Some(true),
            block_owner_deletion: None,
        }));
        metadata
    }

    fn claim_config_map(&self, name: &str, stored: Option<&StoredRing>) -> Metadata {
        let metadata = stored.map_or_else(|| Metadata::named(name), |it| it.metadata.clone());
        self.claim(metadata, DeletionPolicy::Delete)
    }

    /// Brings the ConfigMap to `contents`, unless it has changed since it was `stored`.
    pub(super) async fn config_map(
        &self,
        key: &Key,
        stored: Option<&Arc<StoredRing>>,
        contents: &Contents,
    ) -> Result<Arc<StoredRing>, CallError> {
        let mut metadata = self.claim_config_map(&key.name, stored.map(Arc::as_ref));
        metadata
            .annotations
            .insert(DIGEST_ANNOTATION.into(), contents.digest());
        if let Some(stored) =
            stored.filter(|stored| stored.metadata == metadata && stored.contents == *contents)
        {
            return Ok(stored.clone());
        }
        let data = [
            (RING_KEY.into(), contents.ring.clone()),
            (Contents::STATE_KEY.into(), contents.state.clone()),
        ];
        self.put_config_map(metadata, data.into()).await
    }

    /// Makes the ConfigMap that members confirm in, or cuts it down to `entries`, if the ring needs one.
    pub(super) async fn confirmations(
        self,
        stored: Option<Arc<StoredRing>>,
        entries: Option<Labels>,
    ) -> Result<(), CallError> {
        let Some(entries) = entries else {
            return Ok(());
        };
        let is_ours = |stored: &StoredRing| stored.ownership.is_controlled_by(&self.ring.value.uid);
        if stored
            .as_ref()
            .is_some_and(|it| is_ours(it) && it.entries == entries)
        {
            return Ok(());
        }
        let name = confirmations::config_map_name(&self.ring.key.name);
        match self
            .put_config_map(self.claim_config_map(&name, stored.as_deref()), entries)
            .await
        {
            // A member wrote first, however often that happens, and its write wakes this ring again.
            Err(error) if stored.is_some() && error.is_conflict() => Ok(()),
            // It is not watched once it has lost its label.
            Err(error) if error.is_conflict() => {
                match self.objects::<StoredRing>().get(&name).await? {
                    Some(found)
                        if is_ours(&found.value) && found.value.contents.ring.is_empty() =>
                    {
                        let metadata = self.claim_config_map(&name, Some(&found.value));
                        self.put_config_map(metadata, found.value.entries.clone())
                            .await
                            .map(drop)
                    }
                    _ => Err(error),
                }
            }
            written => written.map(drop),
        }
    }

    async fn put_config_map(
        &self,
        metadata: Metadata,
        data: Labels,
    ) -> Result<Arc<StoredRing>, CallError> {
        let (objects, params) = (self.objects::<StoredRing>(), self.params("configmaps"));
        let config_map = json!({"metadata": metadata, "data": data});
        let written = match metadata.uid.is_empty() {
            true => objects.create(&params, config_map).await?,
            false => {
                objects
                    .replace(&metadata.name, None, &params, config_map)
                    .await?
            }
        };
        let stored = written.value.clone();
        self.context.world.lock().config_maps.put(written);
        Ok(stored)
    }

    /// Signs it too.
    pub(super) async fn status(&self, mut status: HashRingStatus) -> Result<(), CallError> {
        status.operator = Some(self.context.installation.clone());
        if status == self.ring.value.status {
            return Ok(());
        }
        let (name, params) = (&self.ring.key.name, self.params("hashrings"));
        let metadata = json!({"name": name, "resourceVersion": self.ring.version});
        let update = json!({"metadata": metadata, "status": status});
        let written = self
            .objects()
            .replace(name, Some("status"), &params, update)
            .await?;
        self.context.world.lock().rings.put(written);
        Ok(())
    }

    pub(super) async fn resize(&self, resize: Resize) -> Result<(), CallError> {
        let (name, replicas) = (&resize.stateful_set, resize.replicas);
        let scale = Scale {
            metadata: ObjectMeta {
                name: Some(name.into()),
                resource_version: Some(resize.version),
                ..ObjectMeta::default()
            },
            spec: Some(ScaleSpec {
                replicas: Some(replicas.cast_signed()),
            }),
            status: None,
        };
        let sets =
            Api::<StatefulSet>::namespaced(self.context.client.clone(), &self.ring.key.namespace);
        call(sets.replace_scale(name, &self.params("statefulsets"), &scale)).await?;
        let note = format!("resized StatefulSet {name} to {replicas}");
        self.tell(vec![Event::normal("Scaled", note)]);
        Ok(())
    }

    /// Nothing waits for an Event, and a lost one is not worth a retry: the log has it too.
    pub(super) fn tell(&self, events: Vec<Event>) {
        let Key { namespace, name } = &self.ring.key;
        for Event {
            warning,
            reason,
            note,
        } in &events
        {
            if *warning {
                tracing::warn!(%namespace, ring = %name, %reason, "{note}");
            } else {
                tracing::info!(%namespace, ring = %name, %reason, "{note}");
            }
        }
        if !events.is_empty()
            && let Ok(place) = self.event_writers.clone().try_acquire_owned()
        {
            let writer = self.clone();
            tokio::spawn(async move {
                for event in events {
                    writer.event(event).await;
                }
                drop(place);
            });
        }
    }

    /// Each is a new object, since merging repeats would keep the first one's text.
    async fn event(
        &self,
        Event {
            warning,
            reason,
            mut note,
        }: Event,
    ) {
        let Key { namespace, name } = &self.ring.key;
        note.truncate(note.floor_char_boundary(MAX_NOTE_BYTES));
        let event = events::Event {
            metadata: ObjectMeta {
                generate_name: Some(format!("{name}-")),
                ..ObjectMeta::default()
            },
            event_time: Some(micro_time(now())),
            type_: Some(if warning { "Warning" } else { "Normal" }.into()),
            action: Some("Reconcile".into()),
            reason: Some(reason),
            note: Some(note),
            reporting_controller: Some("hashring.dev/operator".into()),
            reporting_instance: Some(self.context.identity.clone()),
            regarding: Some(ObjectReference {
                api_version: Some(HashRing::api_version(&()).into()),
                kind: Some(HashRing::kind(&()).into()),
                namespace: Some(namespace.clone()),
                name: Some(name.clone()),
                uid: Some(self.ring.value.uid.clone()),
                ..ObjectReference::default()
            }),
            ..events::Event::default()
        };
        let events = Api::namespaced(self.context.client.clone(), namespace);
        if let Err(error) = call(events.create(&self.params("events"), &event)).await {
            tracing::warn!(%namespace, ring = %name, %error, "cannot record an Event");
        }
    }
}
