//! A ring's last few states, as ControllerRevisions: the second copy that it is restored from.

use k8s_openapi::api::apps::v1::ControllerRevision;
use kube::api::ListParams;
use kube::{Api, Client};

use super::published::{Contents, Published};
use super::watch::Ownership;
use crate::api::RING_LABEL;
use crate::membership::Memory;
use crate::process::cluster::{CallError, call};

pub(super) const KEPT: usize = 10;

pub(super) fn entry_name(ring: &str, serial: u64) -> String {
    format!("{ring}-ring-{serial}")
}

/// What is recorded of a state. The timers are left out: a member may have recovered and failed
/// again by the time the record is needed.
pub(super) fn record_of(published: &Published) -> Contents {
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
    let entries = Api::<ControllerRevision>::namespaced(client.clone(), namespace);
    let mut entries =
        call(entries.list(&ListParams::default().labels(&format!("{RING_LABEL}={ring}"))))
            .await?
            .items;
    entries.retain(|entry| Ownership::of(&entry.metadata).is_adoptable_by(ring));
    entries.sort_by_key(|entry| std::cmp::Reverse(entry.revision));
    Ok(entries
        .into_iter()
        .filter_map(|entry| serde_json::from_value(entry.data?.0).ok())
        .collect())
}
