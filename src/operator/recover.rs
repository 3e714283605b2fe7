//! Finding the true previous ring, whatever has happened to its ConfigMap.

use std::sync::Arc;

use tokio::sync::Notify;
use tokio::time::Instant;

use super::decide::Problem;
use super::failure::Failure;
use super::history;
use super::published::{Contents, Published};
use super::queues::Queues;
use super::watch::{HistoryEntry, Key, RingResource, StoredRing, Versioned};
use super::write::Writer;
use crate::api::spec::Mode;
use crate::api::{RING_LABEL, Settings};
use crate::{placement, ring};

/// A ring's storage, as found.
pub(super) struct Found {
    pub key: Key,
    pub stored: Option<Arc<StoredRing>>,
    pub history: Vec<Versioned<HistoryEntry>>,
    pub previous: Option<Arc<Published>>,
    /// Whether `previous` is what this HashRing's own ConfigMap holds.
    pub is_live: bool,
}

/// The work of reading and writing it, as the members of a ring that would take as much.
fn size_of(stored: Option<&StoredRing>) -> usize {
    stored.map_or(0, |stored| stored.contents.ring.len() / 512)
}

impl Found {
    pub(super) fn size(&self) -> usize {
        size_of(self.stored.as_deref())
    }

    /// What an earlier HashRing of this name left behind, if this one cannot carry on from it.
    /// A ConfigMap without an owner was put there on purpose, so it is not that.
    pub(super) fn misfit(&self, ring: &RingResource, settings: &Settings) -> Option<&Published> {
        let previous = self.previous.as_deref().filter(|_| !ring.has_published())?;
        let is_left_behind = match &self.stored {
            Some(stored) if stored.ownership.controller.is_some() => {
                !stored.ownership.is_controlled_by(&ring.uid)
            }
            Some(stored) => {
                stored.contents.ring != previous.contents().ring && !self.history.is_empty()
            }
            None => true,
        };
        let document = &previous.document;
        let fits = placement::check_carries_over(document, &settings.scheme).is_ok()
            && (settings.mode == Mode::Immediate || document.scheme.hashes_like(&settings.scheme));
        (!fits && is_left_behind).then_some(previous)
    }
}

pub(super) struct Recovery {
    /// The HashRing's UID, and when it was first seen.
    seen: (String, Instant),
    /// The HashRing's UID, and its ConfigMap as last written or seen intact: a third copy.
    last_intact: Option<(String, Arc<StoredRing>)>,
    last_read: Option<(Arc<StoredRing>, Arc<Published>)>,
}

/// A smaller ring is read again in no time, and thousands of them would fill the memory.
const WORTH_KEEPING_READ: usize = 64;

impl Recovery {
    pub(super) fn new(uid: String) -> Self {
        Self {
            seen: (uid, Instant::now()),
            last_intact: None,
            last_read: None,
        }
    }

    pub(super) fn remember(&mut self, ring: &RingResource, stored: Arc<StoredRing>) {
        let is_own = stored.ownership.is_controlled_by(&ring.uid);
        self.last_intact = is_own.then(|| (ring.uid.clone(), stored));
    }

    async fn read(
        &mut self,
        queues: &Queues,
        stored: Arc<StoredRing>,
    ) -> Result<Option<Arc<Published>>, Problem> {
        let size = size_of(Some(&stored));
        let read = match self.last_read.take() {
            Some((known, read)) if known.contents == stored.contents => Some(read),
            _ => {
                let stored = stored.clone();
                queues
                    .run(size, move || first_readable([&stored.contents]))
                    .await??
                    .map(Arc::new)
            }
        };
        self.last_read = (size >= WORTH_KEEPING_READ)
            .then_some(stored)
            .zip(read.clone());
        Ok(read)
    }

    pub(super) async fn find(
        &mut self,
        writer: &Writer,
        key: Key,
        reader: &Arc<Notify>,
    ) -> Result<Found, Failure> {
        let Writer { context, ring, .. } = writer;
        let (cached, mut history) = {
            let mut world = context.world.lock();
            (
                world.config_maps.read(&key, reader),
                world.history.read_group(&ring.key, reader),
            )
        };
        history.retain(|entry| entry.value.ownership.is_adoptable_by(&ring.key.name));
        let stored = match cached {
            Some(cached) => Some(cached.value),
            // It may exist without our label.
            None => writer
                .objects()
                .get(&key.name)
                .await?
                .map(|found| found.value),
        };
        stored
            .iter()
            .try_for_each(|stored| check_ours(stored, &ring.key.name, &ring.value))?;

        // An intact ConfigMap can still be an old one that somebody applied again.
        let remembered = self
            .last_intact
            .clone()
            .filter(|(uid, _)| *uid == ring.value.uid)
            .map(|(_, stored)| stored);
        let newest = history
            .iter()
            .map(|entry| entry.value.serial)
            .chain(remembered.iter().map(|stored| stored.contents.serial()))
            .max();
        let live = stored
            .clone()
            .filter(|stored| stored.intact && Some(stored.contents.serial()) >= newest);
        if let Some(live) = live
            && let Some(previous) = self.read(&context.passes, live.clone()).await?
        {
            let is_live = live.ownership.is_controlled_by(&ring.value.uid);
            self.remember(&ring.value, live);
            return Ok(Found {
                key,
                stored,
                history,
                previous: Some(previous),
                is_live,
            });
        }

        if self.seen.0 != ring.value.uid {
            self.seen = (ring.value.uid.clone(), Instant::now());
        }
        let seems_new = stored.is_none() && newest.is_none() && !ring.value.has_published();
        let index = &context.history_index;
        let recorded = if seems_new
            && !index
                .finds_history(&context.client, &ring.key, self.seen.1)
                .await?
        {
            Vec::new()
        } else {
            history::fetch(&context.client, &ring.key.namespace, &ring.key.name).await?
        };
        let (size, edited) = (size_of(stored.as_deref()), stored.clone());
        let best_copy = move || {
            let intact = remembered
                .iter()
                .chain(edited.iter().filter(|stored| stored.intact));
            let mut copies: Vec<&Contents> =
                intact.map(|it| &it.contents).chain(&recorded).collect();
            copies.sort_by_cached_key(|contents| std::cmp::Reverse(contents.serial()));
            // An edited ring that still reads is better than none: its checksum vouches for the ownership.
            copies.extend(edited.iter().map(|stored| &stored.contents));
            first_readable(copies)
        };
        let previous = context.passes.run(size, best_copy).await??.map(Arc::new);
        Ok(Found {
            key,
            stored,
            history,
            previous,
            is_live: false,
        })
    }
}

/// Refuses a ConfigMap that is someone else's.
fn check_ours(stored: &StoredRing, ring: &str, resource: &RingResource) -> Result<(), Problem> {
    let marks = &stored.ownership;
    let written = resource
        .status
        .checkpoint
        .as_ref()
        .and_then(|checkpoint| checkpoint.config_map_uid.as_ref());
    if marks.is_controlled_by(&resource.uid)
        || marks.is_adoptable_by(ring)
        || written == Some(&marks.uid)
    {
        return Ok(());
    }
    let name = &stored.metadata.name;
    let message = format!(
        "ConfigMap {name:?} exists and is not this ring's, so it is left alone; delete it, or recreate the ring with another spec.configMapName. A ConfigMap with no owner and the label {RING_LABEL}={ring} is adopted"
    );
    Err(Problem::new("ConfigMapNotOurs", message))
}

/// The first of the candidates that is a ring.
fn first_readable<'a>(
    candidates: impl IntoIterator<Item = &'a Contents>,
) -> Result<Option<Published>, Problem> {
    for contents in candidates {
        match Published::read(contents) {
            Ok(published) => return Ok(Some(published)),
            // Falling back to an older state would undo what a newer release has done since.
            Err(error @ ring::Error::UnsupportedVersion(_)) => {
                return Err(Problem::new("StoredRingTooNew", error.to_string()));
            }
            Err(_) => {}
        }
    }
    Ok(None)
}
