//! The ring that the sidecar routes by.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use arc_swap::ArcSwapOption;
use bytes::Bytes;
use k8s_openapi::jiff::Timestamp;
use parking_lot::Mutex;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::net::memory;
use crate::report::{Stale, Summary};
use crate::ring::{Document, MAX_POINTS, Ring, points_in};

/// A ring with the document that it was read from.
#[derive(Debug)]
pub(crate) struct Loaded {
    ring: Ring,
    /// On one line, with any fields that this release does not know.
    pub json: Bytes,
    /// Counts the rings loaded, so it also rises with a change of health or address.
    pub number: u64,
    highest_revision: u64,
    /// Of this ring, or of one before it if this has none.
    highest_epoch: Option<u64>,
}

impl Loaded {
    /// Whether it may be an old ring that was put back by mistake. One with an epoch would have
    /// been refused.
    pub(crate) fn is_a_step_back(&self) -> bool {
        self.epoch().is_none() && self.revision() < self.highest_revision
    }
}

impl Deref for Loaded {
    type Target = Ring;

    fn deref(&self) -> &Ring {
        &self.ring
    }
}

/// A shared handle. Reading takes no lock, and a bad document never displaces a good one.
#[derive(Clone, Debug, Default)]
pub(crate) struct Current(Arc<Shared>);

#[derive(Debug, Default)]
struct Shared {
    ring: ArcSwapOption<Loaded>,
    changes: watch::Sender<()>,
    trouble: Mutex<Option<Trouble>>,
    /// The last moment at which a source that can fall silent is known to have been current.
    heard: Mutex<Option<Instant>>,
    loads: Family<[(&'static str, &'static str); 1], Counter>,
}

#[derive(Debug)]
struct Trouble {
    since: Instant,
    cause: String,
}

impl Current {
    /// `None` until the first document has been loaded. A loaded ring may have no members.
    pub(crate) fn get(&self) -> Option<Arc<Loaded>> {
        self.0.ring.load_full()
    }

    /// Marked as changed whenever the ring is replaced.
    pub(crate) fn changes(&self) -> watch::Receiver<()> {
        self.0.changes.subscribe()
    }

    /// Waits for a ring that was loaded after the one with this number.
    pub(crate) async fn newer_than(&self, number: u64) {
        let is_newer = |(): &()| self.get().is_some_and(|ring| ring.number > number);
        drop(self.changes().wait_for(is_newer).await);
    }

    /// If the ring may be out of date: for how long, and why.
    pub(crate) fn staleness(&self) -> Option<(Duration, String)> {
        let trouble = self.0.trouble.lock();
        trouble
            .as_ref()
            .map(|trouble| (trouble.since.elapsed(), trouble.cause.clone()))
    }

    /// Of a ring that came from here, and so may be stale.
    pub(crate) fn summary(&self, ring: &Ring) -> Summary {
        let stale = self.staleness().map(|(age, cause)| {
            let now = Timestamp::now();
            Stale::new(now.checked_sub(age).unwrap_or(now), cause)
        });
        Summary {
            stale,
            ..Summary::of(&ring.document().name, Some(ring), None)
        }
    }

    /// For how long a newer ring may have been published. Unlike [`Self::staleness`], this grows
    /// while a source is silent, before that counts as a failure.
    pub(crate) fn age(&self) -> Duration {
        let failing = self.0.trouble.lock().as_ref().map(|trouble| trouble.since);
        let since = failing.into_iter().chain(*self.0.heard.lock()).min();
        since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    pub(crate) fn mark_heard(&self, at: Instant) {
        *self.0.heard.lock() = Some(at);
    }

    /// Takes what a source has read, unless it is unusable.
    pub(crate) fn offer(&self, source: &str, read: anyhow::Result<(Document, String)>) {
        let held = self.get();
        let built = read.and_then(|(document, json)| {
            document.check()?;
            reserve_memory(held.as_deref(), Some((&document, json.len())));
            Ok((
                Ring::after(document, held.as_deref().map(Deref::deref))?,
                json,
            ))
        });
        self.replace(held, built.with_context(|| source.to_owned()));
        reserve_memory(self.get().as_deref(), None);
    }

    fn replace(&self, held: Option<Arc<Loaded>>, built: anyhow::Result<(Ring, String)>) {
        let (ring, mut json) = match built {
            Ok((ring, _))
                if ring.members().is_empty()
                    && held.as_ref().is_some_and(|held| !held.members().is_empty()) =>
            {
                return self.reject("the new ring has no members".into());
            }
            Ok(read) => read,
            Err(error) => return self.reject(format!("{error:#}")),
        };
        let same_ring = held
            .as_ref()
            .filter(|it| it.document().name == ring.document().name);
        let highest_epoch = same_ring.and_then(|held| held.highest_epoch);
        if let Some((new, known)) = ring
            .epoch()
            .zip(highest_epoch)
            .filter(|(new, known)| new < known)
        {
            return self.reject(format!(
                "the new ring has epoch {new}, and {known} has been seen, so it is an old copy"
            ));
        }
        let highest_epoch = ring.epoch().or(highest_epoch);
        if self.0.trouble.lock().take().is_some() && held.is_some() {
            tracing::info!("the ring is current again");
        }
        json.retain(|letter| !matches!(letter, '\r' | '\n'));
        let highest_revision = held
            .as_ref()
            .map_or(0, |held| held.highest_revision)
            .max(ring.revision());
        let number = held.as_ref().map_or(0, |held| held.number + 1);
        if held.is_some_and(|held| held.json == json) {
            return;
        }
        let up = ring
            .members()
            .iter()
            .filter(|member| member.is_up())
            .count();
        tracing::info!(
            revision = ring.revision(),
            epoch = ring.epoch(),
            members = ring.members().len(),
            up,
            "loaded the ring"
        );
        self.0.ring.store(Some(Arc::new(Loaded {
            ring,
            json: json.into(),
            number,
            highest_revision,
            highest_epoch,
        })));
        self.0.loads.get_or_create(&[("result", "ok")]).inc();
        self.0.changes.send_replace(());
    }

    fn reject(&self, cause: String) {
        self.0.loads.get_or_create(&[("result", "rejected")]).inc();
        self.mark_stale(Instant::now(), cause);
    }

    /// Notes that the source has given nothing usable since a moment.
    pub(crate) fn mark_stale(&self, since: Instant, cause: String) {
        let mut trouble = self.0.trouble.lock();
        if trouble.as_ref().is_none_or(|known| known.cause != cause) {
            let revision = self.get().map(|ring| ring.revision());
            tracing::warn!(%cause, keeping_revision = revision, "cannot update the ring");
        }
        let since = trouble.as_ref().map_or(since, |known| known.since);
        *trouble = Some(Trouble { since, cause });
    }

    pub(crate) fn register(&self, registry: &mut Registry) {
        for result in ["ok", "rejected"] {
            drop(self.0.loads.get_or_create(&[("result", result)]));
        }
        registry.register("ring_loads", "Ring documents read", self.0.loads.clone());
        registry.register_collector(Box::new(self.clone()));
    }
}

/// For the ring that is held, and for building the next, which is taken to be alike until it comes.
fn reserve_memory(held: Option<&Loaded>, next: Option<(&Document, usize)>) {
    // Bytes for each of the text's and for each point, once built and at the height of building.
    let cost = |(document, text): (&Document, usize),
                [per_byte, per_point, per_replica]: [usize; 3]| {
        let replicas = usize::from(document.scheme.replication_factor);
        let points = points_in(&document.scheme, &document.members).min(MAX_POINTS);
        text * per_byte + points * (per_point + per_replica * replicas)
    };
    let held = held.map(|it| (it.document(), it.json.len()));
    memory::reserve_for_rings(
        held.map_or(0, |it| cost(it, [4, 10, 2])),
        next.or(held).map_or(0, |it| cost(it, [10, 22, 4])),
    );
}

impl Collector for Current {
    fn encode(&self, mut encoder: DescriptorEncoder) -> std::fmt::Result {
        let revision = self.get().map_or(0, |ring| ring.revision());
        let epoch = self.get().and_then(|ring| ring.epoch()).unwrap_or(0);
        let staleness = self.staleness().map_or(0.0, |(age, _)| age.as_secs_f64());
        for (name, help, value) in [
            (
                "ring_revision",
                "The revision being served.",
                revision as f64,
            ),
            ("ring_epoch", "The epoch being served.", epoch as f64),
            (
                "ring_staleness_seconds",
                "How long the ring's source has been failing.",
                staleness,
            ),
        ] {
            let gauge = ConstGauge::new(value);
            gauge.encode(encoder.encode_descriptor(name, help, None, gauge.metric_type())?)?;
        }
        Ok(())
    }
}
