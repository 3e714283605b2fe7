//! Running `decide`, and the jobs that it asks for.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;

use super::Context;
use super::background::Background;
use super::decide::{self, Account, Findings, Input, Outcome, Problem, Results};
use super::observe::View;
use super::published::Contents;
use super::recover::Found;
use super::watch::{RingResource, Versioned};
use crate::api::Settings;

/// Most jobs take less, and then the ring is spared a write of the state in between.
const WAIT_FOR_JOB: Duration = Duration::from_millis(100);

/// All that a pass decides from, but for the cluster and the time.
pub(super) struct Case {
    pub ring: Versioned<RingResource>,
    pub settings: Settings,
    pub found: Found,
    pub troubles: Vec<Problem>,
}

pub(super) struct Decided {
    pub view: Arc<View>,
    pub outcome: Outcome,
    /// The outcome's ring, as text.
    pub contents: Option<Contents>,
}

pub(super) struct Planner {
    context: Arc<Context>,
    results: Results,
    job: Background<Result<Results, Problem>>,
}

impl Planner {
    pub(super) fn new(context: &Arc<Context>, wake: &Arc<Notify>) -> Self {
        Self {
            context: context.clone(),
            results: Results::default(),
            job: Background::new(wake),
        }
    }

    /// Takes the result of a job that has ended, and says whether one is still running.
    pub(super) fn collect(&mut self) -> Result<bool, Problem> {
        if let Some(results) = self.job.collect() {
            self.results = results?;
        }
        Ok(self.job.is_running())
    }

    /// For a ring that has arrived. A table for each would double the operator's memory.
    pub(super) fn forget_target(&mut self) {
        self.results.target = None;
    }

    /// An outcome that still has a job is one to publish while that runs.
    pub(super) async fn decide(
        &mut self,
        case: &Arc<Case>,
        view: Arc<View>,
    ) -> Result<Decided, Problem> {
        loop {
            let (outcome, contents) = self.compute(case, &view, decide_and_serialize).await?;
            let view = view.clone();
            let decided = Decided {
                view,
                outcome,
                contents,
            };
            let Some(job) = decided
                .outcome
                .job
                .clone()
                .filter(|_| !self.job.is_running())
            else {
                return Ok(decided);
            };
            let (queues, results) = (self.context.jobs.clone(), self.results.clone());
            let work = async move { queues.run(job.size(), || job.run(results)).await };
            match self.job.start(WAIT_FOR_JOB, work).await {
                Some(results) => self.results = results?,
                None => return Ok(decided),
            }
        }
    }

    pub(super) async fn account(
        &self,
        case: &Arc<Case>,
        view: &Arc<View>,
        findings: Findings,
    ) -> Result<Account, Problem> {
        self.compute(case, view, |input| decide::account(input, findings))
            .await
    }

    async fn compute<T: Send + 'static>(
        &self,
        case: &Arc<Case>,
        view: &Arc<View>,
        stage: impl FnOnce(&Input) -> T + Send + 'static,
    ) -> Result<T, Problem> {
        let size = view.seen.endpoints.len().max(case.found.size());
        let (case, view) = (case.clone(), view.clone());
        let (results, clock) = (self.results.clone(), self.context.clock);
        let work = move || {
            let Case { ring, found, .. } = &*case;
            stage(&Input {
                name: &ring.key.name,
                generation: ring.value.generation,
                settings: &case.settings,
                status: &ring.value.status,
                annotations: &ring.value.annotations,
                confirmations: &view.confirmations,
                previous: found.previous.as_deref(),
                previous_is_live: found.is_live,
                seen: &view.seen,
                selector: view.selector.as_deref(),
                obstacle: view.obstacle.as_ref(),
                troubles: &case.troubles,
                results: &results,
                now: decide::now(),
                clock,
            })
        };
        self.context.passes.run(size, work).await
    }
}

fn decide_and_serialize(input: &Input) -> (Outcome, Option<Contents>) {
    let outcome = decide::decide(input);
    let contents = outcome.ring.as_ref().map(|ring| ring.contents());
    (outcome, contents)
}
