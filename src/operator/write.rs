//! Every write but the Lease's. Each is conditional, and its result goes straight into the caches.

use k8s_openapi::api::apps::v1::{ControllerRevision, StatefulSet};
use k8s_openapi::api::autoscaling::v1::{Scale, ScaleSpec};
use k8s_openapi::api::core::v1::{ConfigMap, ObjectReference};
use k8s_openapi::api::events::v1 as events;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use k8s_openapi::apimachinery::pkg::runtime::RawExtension;
use kube::api::{DeleteParams, ObjectMeta, PostParams, Preconditions};
use kube::{Api, Resource};
use serde_json::json;

use super::decide::{Event, micro_time, now};
use super::published::{Contents, Published};
use super::watch::{HistoryEntry, Key, LooseHashRing, RingResource, StoredRing, Versioned};
use super::{Context, history};
use crate::api::{HashRing, HashRingStatus, RING_KEY, RING_LABEL};
use crate::process::cluster::{CallError, call};

pub(super) const DIGEST_ANNOTATION: &str = "hashring.dev/digest";
pub(super) const EPOCH_ANNOTATION: &str = "hashring.dev/epoch";
const MANAGER: &str = "hashring-operator";
const MAX_NOTE_BYTES: usize = 1024;

pub(super) struct Writer<'a> {
    pub context: &'a Context,
    pub ring: &'a Versioned<RingResource>,
}

impl Writer<'_> {
    pub(super) fn api<
        K: Resource<Scope = k8s_openapi::NamespaceResourceScope, DynamicType = ()>,
    >(
        &self,
    ) -> Api<K> {
        Api::namespaced(self.context.client.clone(), &self.ring.key.namespace)
    }

    fn params(&self, resource: &'static str) -> PostParams {
        self.context.metrics.wrote(resource);
        PostParams {
            field_manager: Some(MANAGER.into()),
            ..PostParams::default()
        }
    }

    /// Marks an object as this ring's. `blockOwnerDeletion` is left off, since it needs more rights.
    fn claim(
        &self,
        mut metadata: ObjectMeta,
        annotations: impl IntoIterator<Item = (&'static str, String)>,
    ) -> ObjectMeta {
        let labels = metadata.labels.get_or_insert_default();
        labels.insert(RING_LABEL.into(), self.ring.key.name.clone());
        labels.insert("app.kubernetes.io/managed-by".into(), MANAGER.into());
        metadata.annotations.get_or_insert_default().extend(
            annotations
                .into_iter()
                .map(|(key, value)| (key.into(), value)),
        );
        let owners = metadata.owner_references.get_or_insert_default();
        owners.retain(|owner| owner.controller != Some(true) && owner.uid != self.ring.value.uid);
        owners.push(OwnerReference {
            api_version: HashRing::api_version(&()).into(),
            kind: HashRing::kind(&()).into(),
            name: self.ring.key.name.clone(),
            uid: self.ring.value.uid.clone(),
            controller: Some(true),
            block_owner_deletion: None,
        });
        metadata
    }

    /// Brings the ConfigMap to `contents`, unless it has changed since it was `stored`. Gives its UID.
    pub(super) async fn config_map(
        &self,
        key: &Key,
        stored: Option<&StoredRing>,
        contents: &Contents,
    ) -> Result<String, CallError> {
        let metadata = stored.map_or_else(|| named(&key.name), |stored| stored.metadata.clone());
        let metadata = self.claim(metadata, [(DIGEST_ANNOTATION, contents.digest())]);
        if let Some(stored) =
            stored.filter(|stored| stored.metadata == metadata && stored.contents == *contents)
        {
            return Ok(stored.ownership.uid.clone());
        }
        let data = [
            (RING_KEY.into(), contents.ring.clone()),
            (Contents::STATE_KEY.into(), contents.state.clone()),
        ];
        let config_map = ConfigMap {
            metadata,
            data: Some(data.into()),
            ..ConfigMap::default()
        };
        let params = self.params("configmaps");
        let written = match stored {
            Some(_) => call(self.api().replace(&key.name, &params, &config_map)).await?,
            None => call(self.api().create(&params, &config_map)).await?,
        };
        let written = Versioned::<StoredRing>::of(written);
        let uid = written.value.ownership.uid.clone();
        self.context.world.lock().config_maps.put(written);
        Ok(uid)
    }

    /// Records a state that has been published, and keeps the history bounded and owned.
    pub(super) async fn history(
        &self,
        mut entries: Vec<Versioned<HistoryEntry>>,
        published: &Published,
    ) -> Result<(), CallError> {
        let (api, epoch) = (self.api::<ControllerRevision>(), published.notes.epoch);
        if epoch > 0 && !entries.iter().any(|entry| entry.value.epoch == epoch) {
            let record = history::record_of(published);
            let metadata = self.claim(
                named(&history::entry_name(&self.ring.key.name, epoch)),
                [(EPOCH_ANNOTATION, epoch.to_string())],
            );
            let entry = ControllerRevision {
                metadata,
                revision: epoch.cast_signed(),
                data: Some(RawExtension(json!(record))),
            };
            let written =
                Versioned::of(call(api.create(&self.params("controllerrevisions"), &entry)).await?);
            self.context.world.lock().history.put(written.clone());
            entries.push(written);
        }

        entries.sort_by_key(|entry| std::cmp::Reverse(entry.value.epoch));
        for (age, entry) in entries.iter().enumerate() {
            let marks = &entry.value.ownership;
            if age >= history::KEPT {
                self.context.metrics.wrote("controllerrevisions");
                let this_one = DeleteParams::default().preconditions(Preconditions {
                    uid: Some(marks.uid.clone()),
                    resource_version: None,
                });
                call(api.delete(&entry.key.name, &this_one))
                    .await
                    .map(drop)
                    .or_else(CallError::unless_gone)?;
                self.context.world.lock().history.remove(&entry.key);
            } else if !marks.is_controlled_by(&self.ring.value.uid) {
                let orphan = call(api.get(&entry.key.name)).await?;
                let adopted = ControllerRevision {
                    metadata: self.claim(orphan.metadata, []),
                    ..orphan
                };
                let written = call(api.replace(
                    &entry.key.name,
                    &self.params("controllerrevisions"),
                    &adopted,
                ))
                .await?;
                self.context
                    .world
                    .lock()
                    .history
                    .put(Versioned::of(written));
            }
        }
        Ok(())
    }

    pub(super) async fn status(&self, status: &HashRingStatus) -> Result<(), CallError> {
        if *status == self.ring.value.status {
            return Ok(());
        }
        let update = LooseHashRing {
            api_version: HashRing::api_version(&()).into(),
            kind: HashRing::kind(&()).into(),
            metadata: ObjectMeta {
                resource_version: Some(self.ring.version.clone()),
                ..named(&self.ring.key.name)
            },
            status: json!(status),
            ..LooseHashRing::default()
        };
        let written = call(self.api().replace_status(
            &self.ring.key.name,
            &self.params("hashrings"),
            &update,
        ))
        .await?;
        self.context.world.lock().rings.put(Versioned::of(written));
        Ok(())
    }

    pub(super) async fn resize(
        &self,
        stateful_set: &str,
        version: Option<String>,
        replicas: u32,
    ) -> Result<(), CallError> {
        let scale = Scale {
            metadata: ObjectMeta {
                resource_version: version,
                ..named(stateful_set)
            },
            spec: Some(ScaleSpec {
                replicas: Some(replicas.cast_signed()),
            }),
            status: None,
        };
        call(self.api::<StatefulSet>().replace_scale(
            stateful_set,
            &self.params("statefulsets"),
            &scale,
        ))
        .await?;
        self.event(Event::normal(
            "Scaled",
            format!("resized StatefulSet {stateful_set} to {replicas}"),
        ))
        .await;
        Ok(())
    }

    /// Each is a new object, since merging repeats would keep the first one's text. A lost Event is
    /// not worth a retry: the log has it too.
    pub(super) async fn event(
        &self,
        Event {
            warning,
            reason,
            mut note,
        }: Event,
    ) {
        let Key { namespace, name } = &self.ring.key;
        if warning {
            tracing::warn!(%namespace, ring = %name, %reason, "{note}");
        } else {
            tracing::info!(%namespace, ring = %name, %reason, "{note}");
        }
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
        if let Err(error) = call(self.api().create(&self.params("events"), &event)).await {
            tracing::warn!(%namespace, ring = %name, %error, "cannot record an Event");
        }
    }
}

fn named(name: &str) -> ObjectMeta {
    ObjectMeta {
        name: Some(name.into()),
        ..ObjectMeta::default()
    }
}
