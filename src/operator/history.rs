//! A ring's last few states, as ControllerRevisions: the second copy that it is restored from.

use std::cmp::Reverse;
use std::sync::Arc;

use kube::Client;
use kube::api::ListParams;
use serde_json::json;

use super::decide::Event;
use super::published::{Contents, Published};
use super::watch::{
    HistoryEntry, Key, Metadata, Objects, Record, SERIAL_ANNOTATION, StoredRing, Versioned,
};
use super::write::Writer;
use crate::api::RING_LABEL;
use crate::api::spec::DeletionPolicy;
use crate::membership::Memory;
use crate::process::cluster::{CallError, call};

const KEPT: usize = 10;
const SET_ASIDE_LABEL: &str = "hashring.dev/set-aside";

/// What is recorded of a state. The timers are left out: a member may have recovered and failed
/// again by the time the record is needed.
fn record_of(published: &Published) -> Contents {
    let memory = Memory {
        down_since: Default::default(),
        ..published.memory.clone()
    };
    Contents::of(&published.document, &published.notes, &memory)
}

/// A ring's entries, newest first.
pub(crate) async fn fetch(
    client: &Client,
    namespace: &str,
    ring: &str,
) -> Result<Vec<Contents>, CallError> {
    let params = ListParams::default().labels(&format!("{RING_LABEL}={ring}"));
    let (records, _) = call(Objects::<Record>::new(client, Some(namespace)).list(params)).await?;
    let ours = (records.iter()).filter(|it| it.value.entry.ownership.is_adoptable_by(ring));
    let mut states: Vec<Contents> = ours.filter_map(|it| it.value.contents.clone()).collect();
    states.sort_by_cached_key(|contents| Reverse(contents.serial()));
    Ok(states)
}

/// Records a state that has been published, and keeps the history bounded. A history that is to
/// be retained has no owner, so that no way of deleting the HashRing reaches it.
pub(super) async fn record(
    writer: Writer,
    mut entries: Vec<Versioned<HistoryEntry>>,
    published: Arc<Published>,
    policy: DeletionPolicy,
) -> Result<(), CallError> {
    let (ring, serial) = (&writer.ring, published.notes.serial);
    let name_of = |serial: u64| format!("{}-ring-{serial}", ring.key.name);
    let add = async |name: String, serial: u64, contents: &Contents| {
        let metadata = writer.claim(Metadata::named(&name), policy);
        let written = create(&writer, metadata, serial, contents).await?;
        writer.context.world.lock().history.put(written.clone());
        Ok::<_, CallError>(written)
    };
    if serial > 0 && !entries.iter().any(|entry| entry.value.serial == serial) {
        entries.push(add(name_of(serial), serial, &record_of(&published)).await?);
    }

    let is_owned_aright = |entry: &HistoryEntry| match policy {
        DeletionPolicy::Delete => entry.ownership.is_controlled_by(&ring.value.uid),
        DeletionPolicy::Retain => entry.ownership.controller.is_none(),
    };
    entries.sort_by_key(|entry| Reverse((entry.value.serial, is_owned_aright(&entry.value))));
    let states: Vec<_> = entries
        .chunk_by(|left, right| left.value.serial == right.value.serial)
        .collect();
    for (age, copies) in states.into_iter().enumerate() {
        let (first, is_kept) = (&copies[0], age < KEPT);
        let stays = is_kept && is_owned_aright(&first.value);
        // An update must repeat the data byte for byte, and the API server gives out other bytes than
        // it may have stored. So an entry changes owners by being copied.
        if is_kept && !stays {
            let found = writer.objects::<Record>().get(&first.key.name).await?;
            if let Some(contents) = found.as_ref().and_then(|it| it.value.contents.as_ref()) {
                let name = format!("{}-{}", name_of(first.value.serial), first.version);
                add(name, first.value.serial, contents).await?;
            }
        }
        for entry in &copies[usize::from(stays)..] {
            forget(&writer, entry).await?;
        }
    }
    Ok(())
}

async fn create(
    writer: &Writer,
    mut metadata: Metadata,
    serial: u64,
    contents: &Contents,
) -> Result<Versioned<HistoryEntry>, CallError> {
    metadata
        .annotations
        .insert(SERIAL_ANNOTATION.into(), serial.to_string());
    let entry = json!({"metadata": metadata, "revision": serial, "data": contents});
    writer
        .objects()
        .create(&writer.params("controllerrevisions"), entry)
        .await
}

async fn forget(writer: &Writer, entry: &Versioned<HistoryEntry>) -> Result<(), CallError> {
    writer.context.metrics.wrote("controllerrevisions");
    (writer.objects::<HistoryEntry>())
        .delete(&entry.key.name, &entry.value.ownership.uid)
        .await?;
    writer.context.world.lock().history.delete(entry);
    Ok(())
}

/// Keeps an earlier ring's last state under a label that no ring reads, and removes the rest of that ring.
pub(super) async fn set_aside(
    writer: &Writer,
    key: &Key,
    stored: Option<&StoredRing>,
    history: &[Versioned<HistoryEntry>],
    last: &Published,
) -> Result<(), CallError> {
    let (ring, record) = (&writer.ring.key.name, record_of(last));
    let name = format!("{ring}-set-aside-{}", record.digest());
    let metadata = Metadata {
        labels: [(SET_ASIDE_LABEL.into(), ring.clone())].into(),
        ..Metadata::named(&name)
    };
    match create(writer, metadata, last.notes.serial, &record).await {
        Err(error) if !error.is_conflict() => return Err(error),
        _ => {}
    }
    for entry in history {
        forget(writer, entry).await?;
    }
    if let Some(stored) = stored.filter(|it| it.ownership.controller.is_some()) {
        (writer.objects::<StoredRing>())
            .delete(&key.name, &stored.ownership.uid)
            .await?;
        writer.context.world.lock().config_maps.remove(key);
    }
    let scheme = &last.document.scheme;
    let note = format!(
        "an earlier ring of this name used algorithm {:?}, hash {:?} and hashTag {:?}, so this one starts afresh; its last state is in ControllerRevision {name}",
        scheme.algorithm, scheme.hash, scheme.hash_tag
    );
    writer.tell(vec![Event::warning("HistorySetAside", note)]);
    Ok(())
}
