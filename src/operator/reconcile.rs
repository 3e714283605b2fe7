//! One pass over one ring: read, decide, write.

use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::core::v1::ConfigMap;
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::api::ListParams;
use tokio::sync::Notify;

use super::Context;
use super::decide::{self, Event, Input, Outcome, Problem};
use super::observe::{Observer, View};
use super::published::Published;
use super::recover::{Found, Recovery};
use super::watch::{Key, LooseHashRing, RingResource, SERVICE_LABEL, Versioned};
use super::write::Writer;
use crate::api::{self, Settings};
use crate::membership::Moment;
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
        let name = spec
            .config_map_name
            .clone()
            .unwrap_or_else(|| api::default_config_map_name(&self.key.name));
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

        let (mut view, mut outcome) = self
            .decide(
                ring,
                &settings,
                &found,
                self.observe(ring, &settings, &found),
            )
            .await?;
        let epoch =
            |published: Option<&Published>| published.map_or(0, |published| published.notes.epoch);
        if outcome.resize.is_some()
            || epoch(outcome.ring.as_ref()) > epoch(found.previous.as_deref())
        {
            // Moving data is costly, and a watch can go silent, so what it rests on is read afresh.
            if !self.spec_is_current(ring).await? {
                return Ok(Pass::default());
            }
            self.refresh_endpoints(ring, &settings).await?;
            let fresh = self.observe(ring, &settings, &found);
            if fresh.seen.endpoints != view.seen.endpoints {
                (view, outcome) = self.decide(ring, &settings, &found, fresh).await?;
            }
        }

        let (mut published_members, mut recorded) = (None, Ok(()));
        if let Some(next) = outcome.ring.take() {
            if self.publish(ring, &found, &next, &mut outcome).await? {
                published_members = Some(next.ring.members().len());
            }
            // A history that cannot be written is retried, but must not hold up the status.
            recorded = self.writer(ring).history(found.history, &next).await;
        }
        let (deadline, resize) = (
            outcome.deadline,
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
        let planning = tokio::task::spawn_blocking(move || {
            let outcome = decide::decide(&Input {
                name: &ring.key.name,
                generation: ring.value.generation,
                settings: &settings,
                status: &ring.value.status,
                annotations: &ring.value.annotations,
                previous: previous.as_deref(),
                previous_is_live,
                seen: &view.seen,
                selector: view.selector.as_deref(),
                obstacle: view.obstacle.as_ref(),
                now: decide::now(),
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

    /// If it is not, the cache now has the newer one, which wakes this ring again.
    async fn spec_is_current(&self, ring: &Versioned<RingResource>) -> Result<bool, CallError> {
        let live = Versioned::<RingResource>::of(
            call(self.writer(ring).api::<LooseHashRing>().get(&self.key.name)).await?,
        );
        let current = live.value == ring.value;
        self.context.world.lock().rings.put(live);
        Ok(current)
    }

    async fn refresh_endpoints(
        &self,
        ring: &Versioned<RingResource>,
        settings: &Settings,
    ) -> Result<(), CallError> {
        let Some(service) = settings.service_name() else {
            return Ok(());
        };
        let group = self.key.sibling(service);
        let cached = self
            .context
            .world
            .lock()
            .slices
            .read_group(&group, &self.wake);
        let params = ListParams::default().labels(&format!("{SERVICE_LABEL}={service}"));
        let live = call(self.writer(ring).api::<EndpointSlice>().list(&params)).await?;
        let live: Vec<_> = live.into_iter().map(Versioned::of).collect();

        let slices = &mut self.context.world.lock().slices;
        cached
            .iter()
            .filter(|held| live.iter().all(|slice| slice.key != held.key))
            .for_each(|gone| slices.delete(gone));
        live.into_iter().for_each(|slice| slices.put(slice));
        Ok(())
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

        let revision = next.ring.revision();
        let had_ring = ring.value.status.revision > Some(0);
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
