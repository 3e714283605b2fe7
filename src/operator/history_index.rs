//! Making sure that a new HashRing has no history, as one that is being restored would.
//!
//! The watch may lag, so this takes a list. A list by label costs the API server as much as the
//! whole namespace, so one list serves all the rings that were there when it began.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use kube::Client;
use kube::api::ListParams;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::watch::{HistoryEntry, Key, Objects};
use crate::api::RING_LABEL;
use crate::process::cluster::{CallError, call};

/// By namespace: when its last list began, and the rings that had a history.
#[derive(Default)]
pub(super) struct HistoryIndex(Mutex<HashMap<String, Arc<tokio::sync::Mutex<Option<Listed>>>>>);

type Listed = (Instant, HashSet<String>);

impl HistoryIndex {
    /// As of some moment after `since`.
    pub(super) async fn finds_history(
        &self,
        client: &Client,
        ring: &Key,
        since: Instant,
    ) -> Result<bool, CallError> {
        let namespace = self
            .0
            .lock()
            .entry(ring.namespace.clone())
            .or_default()
            .clone();
        let mut listed = namespace.lock().await;
        if listed.as_ref().is_none_or(|(began, _)| *began <= since) {
            let (began, objects) = (
                Instant::now(),
                Objects::<HistoryEntry>::new(client, Some(&ring.namespace)),
            );
            let (entries, _) = call(objects.list(ListParams::default().labels(RING_LABEL))).await?;
            let rings = entries
                .iter()
                .filter_map(|it| it.value.ownership.ring_label.clone());
            *listed = Some((began, rings.collect()));
        }
        Ok(listed
            .as_ref()
            .is_some_and(|(_, rings)| rings.contains(&ring.name)))
    }
}
