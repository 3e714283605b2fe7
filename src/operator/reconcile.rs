//! One pass over one ring: read, decide, write.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::core::v1::ConfigMap;
use tokio::sync::Notify;

use super::decide::{self, Event, Input, Outcome, Problem};
use super::observe::{Observer, View};
use super::published::Published;
use super::recover::{Found, Recovery};
use super::watch::{Key, RingResource, Versioned};
use super::write::Writer;
use super::{Context, refresh};
use crate::api::{self, Settings};
use crate::membership::storage::is_returning;
use crate::membership::{Labels, Moment};
use crate::placement::{CONFIG_MAP_BYTES, Refusal};
use crate::process::cluster::{CallError, call};

/// A ConfigMap without our label is not watched, so its removal has to be polled for.
const STALLED_RETRY: Duration = Duration::from_secs(10);

/// What is kept of a ring between passes. All of it can be done without.
pub(super) struct Reconciler {
    context: Arc<Context>,
    key: Key,
    pub wake: Arc<Notify>,
    recovery: Recovery,
    confirmations_failure: Option<String>,
}

#[derive(Debug, Default)]
pub(super) struct Pass {
    pub deadline: Option<Moment>,
    /// The size of the ring, if it was written.
    pub published_members: Option<usize>,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error(transparent)]
    Call(#[from] CallError),
    #[error("{}", .0.message)]
    Stalled(Problem),
}

impl From<Problem> for Failure {
    fn from(problem: Problem) -> Self {
        Self::Stalled(problem)
    }
}

impl Reconciler {
    pub(super) fn new(context: Arc<Context>, key: Key) -> Self {
        Self {
            context,
            key,
            wake: Arc::default(),
            recovery: Recovery::default(),
            confirmations_failure: None,
        }
    }

    pub(super) async fn reconcile(&mut self) -> Result<Pass, CallError> {
        let ring = self.context.world.lock().rings.read(&self.key, &self.wake);
        let Some(ring) = ring.filter(|ring| !ring.value.deleting) else {
            return Ok(Pass::default());
        };
        let problem = match self.follow_spec(&ring).await {
            Ok(pass) => return Ok(pass),
            Err(Failure::Call(error)) => return Err(error),
            Err(Failure::Stalled(problem)) => problem,
        };
        let now = decide::now();
        let outcome = decide::stalled(&ring.value.status, ring.value.generation, &problem, now);
        self.report(&ring, outcome).await?;
        Ok(Pass {
            deadline: Some(now + STALLED_RETRY),
            published_members: None,
        })
    }

    async fn follow_spec(&mut self, ring: &Versioned<RingResource>) -> Result<Pass, Failure> {
        let invalid = |message: String| Problem::new("InvalidSpec", message);
        let spec = ring
            .value
            .spec
            .as_ref()
            .map_err(|message| invalid(message.clone()))?;
        let settings = Arc::new(spec.settings().map_err(invalid)?);
        let name = spec.config_map_name(&self.key.name);
        let found = self
            .recovery
            .find(
                &Writer {
                    context: &self.context,
                    ring,
                },
                self.key.sibling(&name),
                &self.wake,
            )
            .await?;

        if let Some(misfit) = found.misfit(&ring.value, &settings) {
            // The caches change, which wakes this ring again.
            self.set_aside(ring, &found, misfit).await?;
            return Ok(Pass::default());
        }
        let Some((view, mut outcome)) = self.decide_surely(ring, &settings, &found).await? else {
            return Ok(Pass::default());
        };

        let (mut published_members, mut recorded) = (None, Ok(()));
        if let Some(next) = outcome.ring.take() {
            if self.publish(ring, &found, &next, &mut outcome).await? {
                published_members = Some(next.document.members.len());
            }
            // A history that cannot be written is retried, but must not hold up the status.
            recorded = self
                .writer(ring)
                .history(found.history, &next, settings.deletion_policy)
                .await;
        }
        if let Some(entries) = outcome.confirmations.take() {
            self.keep_confirmations(ring, &view, entries).await;
        }
        let retry = (self.confirmations_failure.as_ref()).map(|_| decide::now() + STALLED_RETRY);
        let (deadline, resize) = (
            outcome.deadline.into_iter().chain(retry).min(),
            outcome.resize.zip(settings.scale.as_ref()),
        );
        self.report(ring, outcome).await?;
        if let Some((replicas, scale)) = resize {
            self.writer(ring)
                .resize(&scale.stateful_set, view.scale_version, replicas)
                .await?;
        }
        recorded?;
        Ok(Pass {
            deadline,
            published_members,
        })
    }

    /// Decides, and if that moves data or shows a member as back, does so again on fresh reads.
    /// `None` if the spec has changed meanwhile.
    async fn decide_surely(
        &self,
        ring: &Versioned<RingResource>,
        settings: &Arc<Settings>,
        found: &Found,
    ) -> Result<Option<(View, Outcome)>, Failure> {
        let observe = || self.observe(ring, settings, found);
        let (mut view, mut outcome) = self.decide(ring, settings, found, observe()).await?;
        let (writer, previous) = (self.writer(ring), found.previous.as_deref());
        let serial = |published: Option<&Published>| published.map_or(0, |it| it.notes.serial);
        if outcome.resize.is_some() || serial(outcome.ring.as_ref()) > serial(previous) {
            if !refresh::spec_is_current(&writer).await? {
                return Ok(None);
            }
            if let Some(service) = settings.service_name() {
                refresh::endpoints(&writer, service, &self.wake).await?;
            }
        } else if returning(previous, &outcome).is_empty() {
            return Ok(Some((view, outcome)));
        }
        // Each round reads at least one more member, so this ends.
        let mut checked = BTreeSet::new();
        loop {
            let fresh = observe();
            if fresh.seen != view.seen {
                (view, outcome) = self.decide(ring, settings, found, fresh).await?;
            }
            let mut pods = returning(previous, &outcome);
            pods.retain(|name| checked.insert(name.clone()));
            if pods.is_empty() {
                return Ok(Some((view, outcome)));
            }
            refresh::storage(&writer, pods).await?;
        }
    }

    async fn set_aside(
        &self,
        ring: &Versioned<RingResource>,
        found: &Found,
        misfit: &Published,
    ) -> Result<(), CallError> {
        let (writer, scheme) = (self.writer(ring), &misfit.document.scheme);
        let name =
            (writer.set_aside(&found.key, found.stored.as_deref(), &found.history, misfit)).await?;
        let note = format!(
            "an earlier ring of this name used algorithm {:?}, hash {:?} and hashTag {:?}, so this one starts afresh; its last state is in ControllerRevision {name}",
            scheme.algorithm, scheme.hash, scheme.hash_tag
        );
        writer.event(Event::warning("HistorySetAside", note)).await;
        Ok(())
    }

    /// A failure holds nothing else up, since members may be confirming by annotation.
    async fn keep_confirmations(
        &mut self,
        ring: &Versioned<RingResource>,
        view: &View,
        entries: Labels,
    ) {
        let stored = view.stored_confirmations.as_deref();
        let failure = self.writer(ring).confirmations(stored, entries).await.err();
        // Losing a race with a member is routine, and its write wakes this ring again.
        let failure = failure
            .filter(|_| stored.is_none())
            .map(|error| error.to_string());
        if let Some(error) = failure
            .as_ref()
            .filter(|_| failure != self.confirmations_failure)
        {
            let name = api::confirmations::config_map_name(&self.key.name);
            let note = format!("cannot create ConfigMap {name}, in which members confirm: {error}");
            self.writer(ring)
                .event(Event::warning("ConfirmationsUnavailable", note))
                .await;
        }
        self.confirmations_failure = failure;
    }

    fn writer<'a>(&'a self, ring: &'a Versioned<RingResource>) -> Writer<'a> {
        Writer {
            context: &self.context,
            ring,
        }
    }

    fn observe(&self, ring: &Versioned<RingResource>, settings: &Settings, found: &Found) -> View {
        let mut observer = Observer {
            world: &mut self.context.world.lock(),
            ring: &self.key,
            reader: &self.wake,
        };
        observer.view(
            &self.context.options,
            settings,
            &ring.value.annotations,
            found.previous.as_deref(),
        )
    }

    /// Runs on a thread of its own, so a large ring does not hold up the watches, and a fault in
    /// planning one ring stalls only that ring.
    async fn decide(
        &self,
        ring: &Versioned<RingResource>,
        settings: &Arc<Settings>,
        found: &Found,
        view: View,
    ) -> Result<(View, Outcome), Problem> {
        let (ring, settings, previous, previous_is_live) = (
            ring.clone(),
            settings.clone(),
            found.previous.clone(),
            found.is_live,
        );
        let clock = self.context.clock;
        let planning = tokio::task::spawn_blocking(move || {
            let outcome = decide::decide(&Input {
                name: &ring.key.name,
                generation: ring.value.generation,
                settings: &settings,
                status: &ring.value.status,
                annotations: &ring.value.annotations,
                confirmations: &view.confirmations,
                previous: previous.as_deref(),
                previous_is_live,
                seen: &view.seen,
                selector: view.selector.as_deref(),
                obstacle: view.obstacle.as_ref(),
                now: decide::now(),
                clock,
            });
            (view, outcome)
        });
        planning.await.map_err(|error| {
            Problem::new(
                "InternalError",
                format!("planning failed, which is a bug: {error}"),
            )
        })
    }

    /// The ConfigMap first, since routers are waiting. Says whether it had to be written.
    async fn publish(
        &self,
        ring: &Versioned<RingResource>,
        found: &Found,
        next: &Published,
        outcome: &mut Outcome,
    ) -> Result<bool, Failure> {
        let contents = next.contents();
        if contents.ring.len() + contents.state.len() > CONFIG_MAP_BYTES {
            return Err(Problem::from(Refusal::TooLarge).into());
        }
        let uid = match self
            .writer(ring)
            .config_map(&found.key, found.stored.as_deref(), &contents)
            .await
        {
            Ok(uid) => uid,
            Err(error) => return Err(self.explain(ring, &found.key, error).await),
        };
        outcome
            .status
            .checkpoint
            .get_or_insert_default()
            .config_map_uid = Some(uid);

        let revision = next.document.revision;
        let had_ring = ring.value.has_published();
        if found.previous.is_none() && had_ring {
            outcome.ring_events.push(Event::warning(
                "OwnershipLost",
                "the ConfigMap and its history were both gone, so the ring was placed afresh"
                    .into(),
            ));
        } else if !found.is_live && had_ring {
            outcome.ring_events.push(Event::warning(
                "Restored",
                format!("the ConfigMap was deleted or edited; restored it at revision {revision}"),
            ));
        } else if !found.is_live && found.previous.is_some() && revision > 0 {
            let note = format!(
                "carrying on from revision {revision} of an earlier ring of this name; to start afresh instead, set spec.deletionPolicy to Delete, delete the HashRing and apply it again"
            );
            outcome.ring_events.push(Event::normal("Resumed", note));
        }
        Ok(found
            .stored
            .as_ref()
            .is_none_or(|stored| stored.contents != contents))
    }

    /// Turns a failed write of the ConfigMap into a retry from fresh data, or into a condition.
    async fn explain(
        &self,
        ring: &Versioned<RingResource>,
        key: &Key,
        error: CallError,
    ) -> Failure {
        match error {
            CallError::Refused {
                code: 404 | 409, ..
            } => {
                match call(self.writer(ring).api::<ConfigMap>().get_opt(&key.name)).await {
                    Ok(Some(live))
                        if live
                            .metadata
                            .labels
                            .iter()
                            .any(|labels| labels.contains_key(api::RING_LABEL)) =>
                    {
                        self.context
                            .world
                            .lock()
                            .config_maps
                            .put(Versioned::of(live));
                    }
                    Ok(_) => self.context.world.lock().config_maps.remove(key),
                    Err(_) => {}
                }
                error.into()
            }
            // A quota, an admission policy or a missing permission: someone has to act.
            CallError::Refused {
                code: 400 | 403 | 413 | 422,
                message,
            } => Problem::new(
                "PublishRefused",
                format!("the API server refuses the ConfigMap: {message}"),
            )
            .into(),
            _ => error.into(),
        }
    }

    async fn report(
        &self,
        ring: &Versioned<RingResource>,
        outcome: Outcome,
    ) -> Result<(), CallError> {
        let writer = self.writer(ring);
        self.context
            .metrics
            .record(&self.key, &outcome.status, outcome.gauges);
        for event in outcome.ring_events {
            writer.event(event).await;
        }
        writer.status(&outcome.status).await?;
        for event in outcome.status_events {
            writer.event(event).await;
        }
        Ok(())
    }
}

/// The members with known storage that an outcome shows as back.
fn returning(previous: Option<&Published>, outcome: &Outcome) -> Vec<String> {
    let Some((previous, next)) = previous.zip(outcome.ring.as_ref()) else {
        return Vec::new();
    };
    let known = (previous.document.members.iter())
        .filter(|it| previous.memory.storage.contains_key(&it.name));
    let known: HashMap<&String, _> = known.map(|member| (&member.name, member)).collect();
    let back = (next.document.members.iter()).filter(|now| {
        known
            .get(&now.name)
            .is_some_and(|was| is_returning(was, now))
    });
    back.map(|member| member.name.clone()).collect()
}
