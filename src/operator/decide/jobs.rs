//! The work that can take seconds: placing a table, and hashing a circle's points. `decide` only asks
//! for it, and goes on publishing health. No result depends on health, so none is outdated by it.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::{Problem, fingerprint};
use crate::placement::{self, PlanError, Request};
use crate::report::{Copies, OwnerSets, Report};
use crate::ring::{Change, Document, Member, Ring, Scheme, Table, points_in};

/// Hashing so many points takes about as long as placing one member, and as much memory.
const POINTS_PER_MEMBER: usize = 2048;

#[derive(Clone, Debug)]
pub(in crate::operator) enum Job {
    Place(Box<Order>),
    Measure(Box<Document>),
}

/// A [`Request`] that owns its parts, and the ring that it starts from.
#[derive(Clone, Debug)]
pub(in crate::operator) struct Order {
    scheme: Scheme,
    members: Vec<Member>,
    drained: BTreeSet<String>,
    strict_level: usize,
    from: Document,
}

/// The last result of each kind of job.
#[derive(Clone, Debug, Default)]
pub(in crate::operator) struct Results {
    pub target: Option<Arc<Target>>,
    layout: Option<Arc<Layout>>,
}

#[derive(Debug)]
pub(in crate::operator) struct Target {
    basis: String,
    /// Those that it was ordered for.
    pub(super) members: Vec<Member>,
    placed: Result<Placed, Problem>,
}

#[derive(Debug)]
enum Placed {
    Table(Table),
    /// Without a table, the revision is known only by comparing the two circles.
    Computed(u64, Option<Change>),
}

/// What status tells of a ring that has no table.
#[derive(Debug)]
struct Layout {
    basis: String,
    measured: Result<(Report, OwnerSets), Problem>,
}

impl Job {
    pub(super) fn place(request: Request, from: &Document) -> Self {
        Self::Place(Box::new(Order {
            scheme: request.scheme.clone(),
            members: request.members.to_vec(),
            drained: request.drained.clone(),
            strict_level: request.strict_level,
            from: from.clone(),
        }))
    }

    /// Its time and memory, as the members of a ring that would take as much.
    pub(in crate::operator) fn size(&self) -> usize {
        let size = |scheme: &Scheme, members: &[Member]| {
            (points_in(scheme, members) / POINTS_PER_MEMBER).max(members.len())
        };
        let of = |ring: &Document| size(&ring.scheme, &ring.members);
        match self {
            Self::Place(order) => size(&order.scheme, &order.members).max(of(&order.from)),
            Self::Measure(document) => of(document),
        }
    }

    /// Gives `results` with this job's in its place.
    pub(in crate::operator) fn run(self, mut results: Results) -> Results {
        match self {
            Self::Place(order) => {
                let request = Request {
                    scheme: &order.scheme,
                    members: &order.members,
                    drained: &order.drained,
                    strict_level: order.strict_level,
                };
                results.target = Some(Arc::new(Target {
                    basis: basis(request, &order.from),
                    placed: attempt(|| place(request, &order.from)),
                    members: order.members,
                }));
            }
            Self::Measure(document) => {
                results.layout = Some(Arc::new(Layout {
                    basis: ownership(&document),
                    measured: attempt(|| {
                        let ring = Ring::new(*document)?;
                        Ok((Report::of(&ring), OwnerSets::of(&ring)))
                    }),
                }));
            }
        }
        results
    }
}

fn place(request: Request, from: &Document) -> Result<Placed, PlanError> {
    if let Some(table) = placement::table(request, from)? {
        return Ok(Placed::Table(table));
    }
    let target = placement::target_with(request, from, None);
    let next = placement::succeed(&Ring::new(from.clone())?, target)?.into_document();
    Ok(Placed::Computed(next.revision, next.last_change))
}

/// A panic is a result too, so that it is told in status and not tried again and again.
fn attempt<T>(work: impl FnOnce() -> Result<T, PlanError>) -> Result<T, Problem> {
    let result = catch_unwind(AssertUnwindSafe(work)).map_err(|_| Problem::internal())?;
    Ok(result?)
}

impl Target {
    pub(super) fn answers(&self, request: Request, from: &Document) -> bool {
        self.basis == basis(request, from)
    }

    /// For a request that it [answers](Self::answers).
    pub(super) fn document(&self, request: Request, from: &Document) -> Result<Document, Problem> {
        Ok(match self.placed.as_ref().map_err(Clone::clone)? {
            Placed::Table(table) => placement::target_with(request, from, Some(table.clone())),
            Placed::Computed(revision, last_change) => Document {
                revision: *revision,
                last_change: last_change.clone(),
                ..placement::target_with(request, from, None)
            },
        })
    }
}

impl Results {
    fn layout_of(&self, document: &Document) -> Option<&Layout> {
        (self.layout.as_deref()).filter(|layout| layout.basis == ownership(document))
    }

    pub(super) fn job_to_measure(&self, document: &Document) -> Option<Job> {
        (needs_layout(document) && self.layout_of(document).is_none())
            .then(|| Job::Measure(document.clone().into()))
    }

    /// `None` while that takes a job.
    pub(super) fn measures(
        &self,
        document: &Document,
    ) -> Result<Option<(Report, Copies)>, Problem> {
        if !needs_layout(document) {
            let ring = Ring::new(document.clone()).map_err(PlanError::from)?;
            return Ok(Some((Report::of(&ring), Copies::of(&ring))));
        }
        let Some(layout) = self.layout_of(document) else {
            return Ok(None);
        };
        let (report, sets) = layout.measured.as_ref().map_err(Clone::clone)?;
        let report = report.clone().with_health(&document.members);
        Ok(Some((report, Copies::among(document, sets))))
    }
}

fn needs_layout(document: &Document) -> bool {
    document.table.is_none() && !document.members.is_empty()
}

fn places(members: &[Member]) -> Vec<(&str, f64, &[String], bool)> {
    (members
        .iter()
        .map(|it| (&*it.name, it.weight, it.path(), it.leaving)))
    .collect()
}

/// Identifies who owns what.
fn ownership(document: &Document) -> String {
    let Document {
        scheme,
        revision,
        pods,
        members,
        table,
        ..
    } = document;
    fingerprint(&(scheme, revision, pods, places(members), table))
}

/// Identifies all that a target depends on.
fn basis(request: Request, from: &Document) -> String {
    let listed = request.listing(|_| false);
    fingerprint(&(
        request.scheme,
        places(&listed),
        request.strict_level,
        ownership(from),
    ))
}
