//! One pass over one ring: read, decide, write.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, Semaphore};

use super::background::SideWrite;
use super::decide::{self, Account, Outcome, Problem};
use super::failure::Failure;
use super::observe::{Observer, View};
use super::overlap::{Overlap, Role};
use super::planner::{Case, Decided, Planner};
use super::publish::{self, Publisher};
use super::published::Published;
use super::recover::Recovery;
use super::watch::{Coverage, Key};
use super::write::{MOST_EVENT_WRITERS, Resize, Writer};
use super::{Context, history, refresh};
use crate::api::confirmations;
use crate::membership::Moment;
use crate::membership::storage::is_returning;
use crate::process::cluster::CallError;

/// A ConfigMap without our label is not watched, so its removal has to be polled for.
const STALLED_RETRY: Duration = Duration::from_secs(10);
/// The writes after the ConfigMap keep their order unless one takes longer than this, and than is usual.
const WAIT_FOR_WRITE: Duration = Duration::from_millis(250);

/// What is kept of a ring between passes. All of it can be done without.
pub(super) struct Reconciler {
    context: Arc<Context>,
    key: Key,
    pub wake: Arc<Notify>,
    /// Whether routers have a ring with members.
    pub is_in_use: bool,
    overlap: Overlap,
    recovery: Recovery,
    planner: Planner,
    publisher: Publisher,
    history: SideWrite,
    confirmations: SideWrite,
    status: SideWrite,
    event_writers: Arc<Semaphore>,
}

#[derive(Debug, Default)]
pub(super) struct Pass {
    pub deadline: Option<Moment>,
    /// The size of the ring, if it was written.
    pub published_members: Option<usize>,
    /// Of a write other than the ConfigMap's. It is retried by itself.
    pub error: Option<CallError>,
}

impl Pass {
    fn or(self, other: Self) -> Self {
        Self {
            deadline: self.deadline.into_iter().chain(other.deadline).min(),
            published_members: self.published_members.or(other.published_members),
            error: self.error.or(other.error),
        }
    }

    fn until(deadline: Option<Moment>) -> Self {
        Self {
            deadline,
            ..Self::default()
        }
    }

    fn failed(error: Option<CallError>) -> Self {
        Self {
            error,
            ..Self::default()
        }
    }
}

impl Reconciler {
    pub(super) fn new(context: Arc<Context>, key: Key) -> Self {
        let wake = Arc::default();
        let ring = context.world.lock().rings.read(&key, &wake);
        Self {
            is_in_use: false,
            overlap: Overlap::default(),
            recovery: Recovery::new(ring.map(|it| it.value.uid.clone()).unwrap_or_default()),
            planner: Planner::new(&context, &wake),
            publisher: Publisher::default(),
            history: SideWrite::new(&wake),
            confirmations: SideWrite::new(&wake),
            status: SideWrite::new(&wake),
            event_writers: Arc::new(Semaphore::new(MOST_EVENT_WRITERS)),
            context,
            key,
            wake,
        }
    }

    pub(super) async fn reconcile(&mut self, patience: Duration) -> Result<Pass, CallError> {
        let writes = [&mut self.history, &mut self.confirmations, &mut self.status];
        let late = writes.map(SideWrite::collect).into_iter().flatten().next();
        let pass = self.take_role(patience.max(WAIT_FOR_WRITE)).await?;
        let retries = [&self.history, &self.confirmations, &self.status].map(|it| it.retry_at);
        Ok((pass.or(Pass::failed(late))).or(Pass::until(retries.into_iter().flatten().min())))
    }

    async fn take_role(&mut self, wait: Duration) -> Result<Pass, CallError> {
        let (ring, coverage) = {
            let mut world = self.context.world.lock();
            let ring = world.rings.read(&self.key, &self.wake);
            (ring, world.coverage(Some(&self.key.namespace)))
        };
        let Some(ring) = ring.filter(|it| !it.value.deleting && coverage != Coverage::Loading)
        else {
            return Ok(Pass::default());
        };
        let (own, lease) = (
            &self.context.installation,
            self.context.options.lease_duration,
        );
        let role = (self.overlap).role(
            own,
            ring.value.status.operator.as_deref(),
            lease,
            decide::now(),
        );
        let writer = Writer {
            context: self.context.clone(),
            event_writers: self.event_writers.clone(),
            ring,
        };
        let (rival, until) = match role {
            Role::Manage => (None, None),
            Role::Prevail(rival, until) => (Some(rival), Some(until)),
            Role::Probe(until) | Role::StandBy(until) => {
                self.context.metrics.forget(&self.key);
                if role == Role::Probe(until) {
                    writer.status(writer.ring.value.status.clone()).await?;
                }
                return Ok(Pass::until(Some(until)));
            }
        };
        let result = match coverage {
            Coverage::Refused(why) => Err(Problem::new("WatchRefused", why).into()),
            _ => self.follow_spec(&writer, rival, wait).await,
        };
        let pass = match result {
            Ok(pass) => pass,
            Err(Failure::Call(error)) => return Err(error),
            Err(Failure::Stalled(problem)) => {
                let (ring, now) = (&writer.ring.value, decide::now());
                let account = decide::stalled(&ring.status, ring.generation, &problem, now);
                (self.report(&writer, account, None, wait).await)
                    .or(Pass::until(Some(now + STALLED_RETRY)))
            }
        };
        Ok(pass.or(Pass::until(until)))
    }

    async fn follow_spec(
        &mut self,
        writer: &Writer,
        rival: Option<Problem>,
        wait: Duration,
    ) -> Result<Pass, Failure> {
        let ring = &writer.ring;
        let invalid = |message: String| Problem::new("InvalidSpec", message);
        let spec = (ring.value.spec.as_ref()).map_err(|message| invalid(message.clone()))?;
        let settings = spec.settings().map_err(invalid)?;
        let key = self.key.sibling(&spec.config_map_name(&self.key.name));
        let found = self.recovery.find(writer, key, &self.wake).await?;
        if let Some(misfit) = found.misfit(&ring.value, &settings) {
            // The caches change, which wakes this ring again.
            history::set_aside(
                writer,
                &found.key,
                found.stored.as_deref(),
                &found.history,
                misfit,
            )
            .await?;
            return Ok(Pass::default());
        }
        self.is_in_use = (found.previous.iter()).any(|it| !it.document.members.is_empty());

        let troubles = rival.into_iter().chain(self.troubles()).collect();
        let case = Arc::new(Case {
            ring: ring.clone(),
            settings,
            found,
            troubles,
        });
        let was_planning = self.planner.collect()?;
        let Some(Decided {
            view,
            mut outcome,
            contents,
        }) = self.decide_surely(writer, &case).await?
        else {
            return Ok(Pass::default());
        };

        let (mut pass, mut uid) = (Pass::until(outcome.deadline), None);
        if let Some((next, contents)) = outcome.ring.take().zip(contents) {
            let Case {
                found, settings, ..
            } = &*case;
            // The ConfigMap first, since routers are waiting.
            let written = self.publisher.publish(writer, found, &contents).await?;
            uid = Some(written.ownership.uid.clone());
            self.recovery.remember(&ring.value, written);
            outcome
                .ring_events
                .extend(publish::origin(&ring.value, found, &next));
            if found
                .stored
                .as_ref()
                .is_none_or(|it| it.contents != contents)
            {
                pass.published_members = Some(next.document.members.len());
            }
            if !outcome.needs_target {
                self.planner.forget_target();
            }
            let record = history::record(
                writer.clone(),
                found.history.clone(),
                next,
                settings.deletion_policy,
            );
            pass = pass.or(Pass::failed(self.history.attempt(wait, record).await));
        }
        writer.tell(std::mem::take(&mut outcome.ring_events));
        let stored = view.stored_confirmations.clone();
        let write = writer
            .clone()
            .confirmations(stored, outcome.confirmations.take());
        pass = pass.or(Pass::failed(self.confirmations.attempt(wait, write).await));
        // A job that has only just begun may well end before a write of status would.
        if outcome.job.is_some() && !was_planning {
            return Ok(pass.or(Pass::until(Some(decide::now() + WAIT_FOR_WRITE))));
        }
        let mut account = self.planner.account(&case, &view, outcome.findings).await?;
        if uid.is_some() {
            account
                .status
                .checkpoint
                .get_or_insert_default()
                .config_map_uid = uid;
        }
        let resize = outcome.resize.and_then(|replicas| {
            Some(Resize {
                stateful_set: case.settings.scale.as_ref()?.stateful_set.clone(),
                version: view.scale_version.clone()?,
                replicas,
            })
        });
        Ok(pass.or(self.report(writer, account, resize, wait).await))
    }

    fn troubles(&self) -> impl Iterator<Item = Problem> {
        let history = self.history.failure.as_ref().map(|error| {
            let message = format!("the history cannot be written, so the ConfigMap is the only copy of this ring: {error}");
            Problem::new("HistoryUnavailable", message)
        });
        let confirmations = self.confirmations.failure.as_ref().map(|error| {
            let name = confirmations::config_map_name(&self.key.name);
            let message =
                format!("cannot write ConfigMap {name}, in which members confirm: {error}");
            Problem::new("ConfirmationsUnavailable", message)
        });
        history.into_iter().chain(confirmations)
    }

    /// Decides, and if that moves data or shows a member as back, does so again on fresh reads.
    /// `None` if the spec has changed meanwhile.
    async fn decide_surely(
        &mut self,
        writer: &Writer,
        case: &Arc<Case>,
    ) -> Result<Option<Decided>, Failure> {
        let mut decided = self.planner.decide(case, self.observe(case)).await?;
        let (previous, outcome) = (case.found.previous.as_deref(), &decided.outcome);
        let serial = |published: Option<&Published>| published.map_or(0, |it| it.notes.serial);
        if outcome.resize.is_some() || serial(outcome.ring.as_deref()) > serial(previous) {
            if !refresh::spec_is_current(writer).await? {
                return Ok(None);
            }
            // A first placement moves nothing, and each list costs the API server the whole namespace.
            if let Some(service) = case.settings.service_name().filter(|_| self.is_in_use) {
                refresh::endpoints(writer, service, &self.wake).await?;
            }
        } else if returning(previous, outcome).is_empty() {
            return Ok(Some(decided));
        }
        // Each round reads at least one more member, so this ends.
        let mut checked = BTreeSet::new();
        loop {
            let fresh = self.observe(case);
            if fresh.seen != decided.view.seen {
                decided = self.planner.decide(case, fresh).await?;
            }
            let mut pods = returning(previous, &decided.outcome);
            pods.retain(|name| checked.insert(name.clone()));
            if pods.is_empty() {
                return Ok(Some(decided));
            }
            refresh::storage(writer, pods).await?;
        }
    }

    fn observe(&self, case: &Case) -> Arc<View> {
        let mut observer = Observer {
            world: &mut self.context.world.lock(),
            ring: &self.key,
            reader: &self.wake,
        };
        let (annotations, previous) =
            (&case.ring.value.annotations, case.found.previous.as_deref());
        Arc::new(observer.view(&self.context.options, &case.settings, annotations, previous))
    }

    /// Writes status, and then does what must not come before it.
    async fn report(
        &mut self,
        writer: &Writer,
        account: Account,
        resize: Option<Resize>,
        wait: Duration,
    ) -> Pass {
        if let Some(gauges) = account.gauges {
            self.context
                .metrics
                .record(&self.key, &account.status, gauges);
        }
        let writer = writer.clone();
        let write = async move {
            writer.status(account.status).await?;
            writer.tell(account.events);
            match resize {
                Some(resize) => writer.resize(resize).await,
                None => Ok(()),
            }
        };
        Pass::failed(self.status.attempt(wait, write).await)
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
