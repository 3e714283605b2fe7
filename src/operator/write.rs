//! Every write but the Lease's. Each is conditional, and its result goes straight into the caches.

use k8s_openapi::api::apps::v1::{ControllerRevision, StatefulSet};
use k8s_openapi::api::autoscaling::v1::{Scale, ScaleSpec};
use k8s_openapi::api::core::v1::{ConfigMap, ObjectReference};
use k8s_openapi::api::events::v1 as events;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use k8s_openapi::apimachinery::pkg::runtime::RawExtension;
use kube::api::{DeleteParams, ObjectMeta, PostParams, Preconditions};
use kube::{Api, Resource, ResourceExt};
use serde_json::json;

use super::decide::{Event, micro_time, now};
use super::published::{Contents, Published};
use super::watch::{
    HistoryEntry, Key, LooseHashRing, Ownership, RingResource, StoredRing, Versioned,
};
use super::{Context, history};
use crate::api::spec::DeletionPolicy;
use crate::api::{HashRing, HashRingStatus, RING_KEY, RING_LABEL, confirmations};
use crate::membership::Labels;
use crate::process::cluster::{CallError, call};

pub(super) const DIGEST_ANNOTATION: &str = "hashring.dev/digest";
pub(super) const SERIAL_ANNOTATION: &str = "hashring.dev/epoch";
const SET_ASIDE_LABEL: &str = "hashring.dev/set-aside";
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
        policy: DeletionPolicy,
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

    /// Brings the ConfigMap to `contents`, unless it has changed since it was `stored`. Gives its UID.
    pub(super) async fn config_map(
        &self,
        key: &Key,
        stored: Option<&StoredRing>,
        contents: &Contents,
    ) -> Result<String, CallError> {
        let metadata = stored.map_or_else(|| named(&key.name), |stored| stored.metadata.clone());
        let metadata = self.claim(
            metadata,
            DeletionPolicy::Delete,
            [(DIGEST_ANNOTATION, contents.digest())],
        );
        if let Some(stored) =
            stored.filter(|stored| stored.metadata == metadata && stored.contents == *contents)
        {
            return Ok(stored.ownership.uid.clone());
        }
        let data = [
            (RING_KEY.into(), contents.ring.clone()),
            (Contents::STATE_KEY.into(), contents.state.clone()),
        ];
        self.put_config_map(stored, metadata, data.into()).await
    }

    /// Makes the ConfigMap that members confirm in, or cuts it down to `entries`.
    pub(super) async fn confirmations(
        &self,
        stored: Option<&StoredRing>,
        entries: Labels,
    ) -> Result<(), CallError> {
        let new = || named(&confirmations::config_map_name(&self.ring.key.name));
        let metadata = stored.map_or_else(new, |stored| stored.metadata.clone());
        let metadata = self.claim(metadata, DeletionPolicy::Delete, []);
        let is_ours = |stored: &StoredRing| stored.ownership.is_controlled_by(&self.ring.value.uid);
        if stored.is_some_and(|stored| is_ours(stored) && stored.entries == entries) {
            return Ok(());
        }
        self.put_config_map(stored, metadata, entries)
            .await
            .map(drop)
    }

    async fn put_config_map(
        &self,
        stored: Option<&StoredRing>,
        metadata: ObjectMeta,
        data: Labels,
    ) -> Result<String, CallError> {
        let config_map = ConfigMap {
            metadata,
            data: Some(data),
            ..ConfigMap::default()
        };
        let (name, params) = (config_map.name_any(), self.params("configmaps"));
        let written = match stored {
            Some(_) => call(self.api().replace(&name, &params, &config_map)).await?,
            None => call(self.api().create(&params, &config_map)).await?,
        };
        let written = Versioned::<StoredRing>::of(written);
        let uid = written.value.ownership.uid.clone();
        self.context.world.lock().config_maps.put(written);
        Ok(uid)
    }

    /// Records a state that has been published, and keeps the history bounded. A history that is to
    /// be retained has no owner, so that no way of deleting the HashRing reaches it.
    pub(super) async fn history(
        &self,
        mut entries: Vec<Versioned<HistoryEntry>>,
        published: &Published,
        policy: DeletionPolicy,
    ) -> Result<(), CallError> {
        let (api, serial) = (self.api::<ControllerRevision>(), published.notes.serial);
        if serial > 0 && !entries.iter().any(|entry| entry.value.serial == serial) {
            let record = history::record_of(published);
            let metadata = self.claim(
                named(&history::entry_name(&self.ring.key.name, serial)),
                policy,
                [(SERIAL_ANNOTATION, serial.to_string())],
            );
            let entry = ControllerRevision {
                metadata,
                revision: serial.cast_signed(),
                data: Some(RawExtension(json!(record))),
            };
            let written =
                Versioned::of(call(api.create(&self.params("controllerrevisions"), &entry)).await?);
            self.context.world.lock().history.put(written.clone());
            entries.push(written);
        }

        entries.sort_by_key(|entry| std::cmp::Reverse(entry.value.serial));
        for (age, entry) in entries.iter().enumerate() {
            let marks = &entry.value.ownership;
            let is_owned_aright = match policy {
                DeletionPolicy::Delete => marks.is_controlled_by(&self.ring.value.uid),
                DeletionPolicy::Retain => marks.controller.is_none(),
            };
            if age >= history::KEPT {
                self.forget(entry).await?;
            } else if !is_owned_aright {
                let orphan = call(api.get(&entry.key.name)).await?;
                let adopted = ControllerRevision {
                    metadata: self.claim(orphan.metadata, policy, []),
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

    async fn forget(&self, entry: &Versioned<HistoryEntry>) -> Result<(), CallError> {
        self.context.metrics.wrote("controllerrevisions");
        (self.delete::<ControllerRevision>(&entry.key, &entry.value.ownership)).await?;
        self.context.world.lock().history.remove(&entry.key);
        Ok(())
    }

    async fn delete<K>(&self, key: &Key, marks: &Ownership) -> Result<(), CallError>
    where
        K: Resource<Scope = k8s_openapi::NamespaceResourceScope, DynamicType = ()>,
        K: Clone + serde::de::DeserializeOwned + std::fmt::Debug,
    {
        let this_one = DeleteParams::default().preconditions(Preconditions {
            uid: Some(marks.uid.clone()),
            resource_version: None,
        });
        let deleted = call(self.api::<K>().delete(&key.name, &this_one)).await;
        deleted.map(drop).or_else(CallError::unless_gone)
    }

    /// Keeps an earlier ring's last state under a label that no ring reads, and removes the rest of
    /// that ring. Gives the name that it is kept under.
    pub(super) async fn set_aside(
        &self,
        key: &Key,
        stored: Option<&StoredRing>,
        entries: &[Versioned<HistoryEntry>],
        last: &Published,
    ) -> Result<String, CallError> {
        let (ring, record) = (&self.ring.key.name, history::record_of(last));
        let name = format!("{ring}-set-aside-{}", record.digest());
        let entry = ControllerRevision {
            metadata: ObjectMeta {
                labels: Some([(SET_ASIDE_LABEL.into(), ring.clone())].into()),
                annotations: Some(
                    [(SERIAL_ANNOTATION.into(), last.notes.serial.to_string())].into(),
                ),
                ..named(&name)
            },
            revision: last.notes.serial.cast_signed(),
            data: Some(RawExtension(json!(record))),
        };
        match call(
            self.api()
                .create(&self.params("controllerrevisions"), &entry),
        )
        .await
        {
            Err(error) if !error.is_conflict() => return Err(error),
            _ => {}
        }
        for entry in entries {
            self.forget(entry).await?;
        }
        if let Some(stored) = stored.filter(|it| it.ownership.controller.is_some()) {
            self.delete::<ConfigMap>(key, &stored.ownership).await?;
            self.context.world.lock().config_maps.remove(key);
        }
        Ok(name)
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
