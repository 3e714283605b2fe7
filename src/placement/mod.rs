//! From a list of members to a ring. Pure, and the same inputs always give the same bytes.

mod balanced;
pub(crate) mod change;
pub(crate) mod shares;
mod size;
pub(crate) mod steps;
#[cfg(test)]
pub(crate) mod tests;

use std::collections::{BTreeSet, HashMap};

use crate::ring::{
    self, Algorithm, Document, MAX_MEMBERS, Member, MemberId, Missing, Policy, Ring, Scheme,
    Spread, Table,
};
pub(crate) use size::CONFIG_MAP_BYTES;

/// The ring that is wanted.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Request<'a> {
    pub scheme: &'a Scheme,
    /// Those that are `leaving` get no ranges, and are only here for their address and health.
    pub members: &'a [Member],
    /// Leavers that stay listed after their last range has gone, because their pod is still there.
    pub drained: &'a BTreeSet<String>,
    /// The level of topology at which `RequireSpread` is strict.
    pub strict_level: usize,
}

/// Why no ring was planned. The last one stays as it is.
#[derive(Debug, thiserror::Error)]
pub(crate) enum PlanError {
    #[error("no member would be left to hold the keys")]
    NoMembers,
    #[error("there are {0} members, and the limit is {MAX_MEMBERS}")]
    TooManyMembers(usize),
    #[error(
        "RequireSpread needs a zone for each of {replicas} replicas, and the members are in {domains}; add members elsewhere, or use PreferSpread"
    )]
    SpreadImpossible { replicas: usize, domains: usize },
    #[error(
        "Jump can only add or remove members at the end, and {0:?} is not there; bring it back, or remove all members after it too"
    )]
    JumpOrder(String),
    #[error("Jump has no weights, and {0:?} has one")]
    JumpWeight(String),
    #[error(
        "the ring would not fit in a ConfigMap; use shorter names, fewer members or fewer replicas"
    )]
    TooLarge,
    #[error(
        "the previous ring uses {0}, so its ownership cannot carry over; match it, or start a new ring"
    )]
    OtherScheme(String),
    #[error(
        "this change moves keys in a way that cannot be made in steps; make it with rebalance.mode Immediate"
    )]
    NotInSteps,
    #[error(transparent)]
    Unusable(#[from] ring::Error),
}

impl PlanError {
    /// The fixed name that conditions and Events carry.
    pub(crate) fn reason(&self) -> &'static str {
        match self {
            Self::NoMembers => "NoMembers",
            Self::TooManyMembers(_) => "TooManyMembers",
            Self::SpreadImpossible { .. } => "SpreadImpossible",
            Self::JumpOrder(_) => "JumpOrder",
            Self::JumpWeight(_) => "JumpWeight",
            Self::TooLarge | Self::Unusable(_) => "RingTooLarge",
            Self::OtherScheme(_) => "StoredRingDiffers",
            Self::NotInSteps => "NotPossibleInSteps",
        }
    }
}

impl Request<'_> {
    fn roster(&self) -> impl Iterator<Item = &Member> + Clone {
        self.members.iter().filter(|member| !member.leaving)
    }

    /// The roster, the drained, and the leavers that are `still_needed`, in the order of the document.
    pub(crate) fn listing(&self, still_needed: impl Fn(&Member) -> bool) -> Vec<Member> {
        let has_table = self.scheme.algorithm.has_table();
        let listed = |member: &&Member| {
            !member.leaving
                || (has_table && (self.drained.contains(&member.name) || still_needed(member)))
        };
        let mut members: Vec<Member> = self.members.iter().filter(listed).cloned().collect();
        if !self.scheme.goes_by_list_order() {
            members.sort_by(|left, right| ring::natural_order(&left.name, &right.name));
        }
        members
    }
}

/// The ring that a request settles on, moving the least from `previous`.
pub(crate) fn settle(request: Request, previous: &Ring) -> Result<Ring, PlanError> {
    succeed(previous, target(request, previous.document())?)
}

/// Like [`settle`], but with the revision and the last change left as they were.
pub(crate) fn target(request: Request, previous: &Document) -> Result<Document, PlanError> {
    Ok(target_with(request, previous, table(request, previous)?))
}

/// The costly part of a target, for the algorithms that have a table. Health has no bearing on it.
pub(crate) fn table(request: Request, previous: &Document) -> Result<Option<Table>, PlanError> {
    check(request, previous)?;
    let (members, ranges) = (request.listing(|_| false), size::ranges(request, previous)?);
    Ok(ranges.map(|ranges| balanced::place(request.scheme, &members, ranges, previous)))
}

pub(crate) fn target_with(request: Request, previous: &Document, table: Option<Table>) -> Document {
    let target = Document {
        name: previous.name.clone(),
        revision: previous.revision,
        epoch: previous.epoch,
        scheme: request.scheme.clone(),
        pods: previous.pods,
        last_change: previous.last_change.clone(),
        fencing: previous.fencing,
        handoff: None,
        table,
        missing: Missing::new(),
        members: request.listing(|_| false),
    };
    with_holders_of(previous, target)
}

/// Placement knows only owners, so what is known of their data carries over.
fn with_holders_of(previous: &Document, mut next: Document) -> Document {
    let ranges = |document: &Document| document.table.as_ref().map_or(0, |table| table.ranges());
    let parts = ranges(&next).checked_div(ranges(previous)).unwrap_or(0) as u32;
    let ids = ids_by_name(&previous.members, &next.members);
    for (member, id) in previous.members.iter().zip(&ids) {
        if let Some(id) = id {
            (next.members[usize::from(*id)].storage).clone_from(&member.storage);
        }
    }
    let split = |&(range, id): &(u32, MemberId)| {
        let id = ids[usize::from(id)];
        (range * parts..(range + 1) * parts).filter_map(move |part| Some((part, id?)))
    };
    next.missing = (previous.missing.iter().flat_map(split))
        .filter(|(range, id)| next.owners(*range as usize).contains(id))
        .collect();
    next
}

/// Makes `next` the ring after `previous`: if ownership differs, it is a new revision.
pub(crate) fn succeed(previous: &Ring, next: Document) -> Result<Ring, PlanError> {
    let next = Ring::new(next)?;
    Ok(match change::between(previous, &next) {
        None => next,
        Some(mut change) => {
            change.flows.truncate(size::PUBLISHED_FLOWS);
            let last_change = (!previous.members().is_empty()).then_some(change);
            next.with_revision(previous.revision().saturating_add(1), last_change)
        }
    })
}

/// The algorithm and the hash are immutable, but a stored ring may have been made with others.
pub(crate) fn check_carries_over(previous: &Document, scheme: &Scheme) -> Result<(), PlanError> {
    let Scheme {
        algorithm, hash, ..
    } = previous.scheme;
    // A ketama dialect brings its own hash.
    let same =
        algorithm == scheme.algorithm && (hash == scheme.hash || algorithm == Algorithm::Ketama);
    if same || previous.members.is_empty() {
        return Ok(());
    }
    Err(PlanError::OtherScheme(format!(
        "algorithm {algorithm:?} with hash {hash:?}"
    )))
}

fn check(request: Request, previous: &Document) -> Result<(), PlanError> {
    let (scheme, count) = (request.scheme, request.roster().count());
    check_carries_over(previous, scheme)?;
    match count {
        0 => return Err(PlanError::NoMembers),
        1..=MAX_MEMBERS => {}
        _ => return Err(PlanError::TooManyMembers(count)),
    }
    if scheme.policy == Policy::RequireSpread {
        let replicas = scheme.replicas_among(count);
        let domains = Spread::new(request.members, roster_ids(request.members), replicas)
            .domains_at(request.strict_level);
        if domains < replicas {
            return Err(PlanError::SpreadImpossible { replicas, domains });
        }
    }
    if scheme.algorithm == Algorithm::Jump {
        if let Some(weighted) = request.roster().find(|member| member.weight != 1.0) {
            return Err(PlanError::JumpWeight(weighted.name.clone()));
        }
        let mut buckets = previous.roster().zip(request.roster());
        if let Some((was, now)) = buckets.find(|(was, now)| was.name != now.name) {
            let inserted = previous.roster().all(|member| member.name != now.name);
            let kept = request.roster().any(|member| member.name == was.name);
            return Err(PlanError::JumpOrder(
                if inserted && kept { now } else { was }.name.clone(),
            ));
        }
    }
    Ok(())
}

fn roster_ids(members: &[Member]) -> Vec<MemberId> {
    (0..)
        .zip(members)
        .filter_map(|(id, member)| (!member.leaving).then_some(id))
        .collect()
}

/// For each of `from`, the id of the member of that name among `to`.
fn ids_by_name(from: &[Member], to: &[Member]) -> Vec<Option<MemberId>> {
    let ids: HashMap<&str, MemberId> = to
        .iter()
        .map(|member| member.name.as_str())
        .zip(0..)
        .collect();
    from.iter()
        .map(|member| ids.get(member.name.as_str()).copied())
        .collect()
}

/// Every range once, in an order that has nothing to do with their positions.
fn scrambled(ranges: usize, salt: u64) -> impl Iterator<Item = usize> + Clone {
    let half = ranges.ilog2().div_ceil(2);
    // Each step is a bijection on the numbers below a power of two.
    let round = move |index: usize, key: u64| {
        let index = index
            .wrapping_mul(key as usize | 1)
            .wrapping_add((key >> 32) as usize)
            & (ranges - 1);
        index ^ index >> half
    };
    let keys = [ring::mix(salt ^ 1), ring::mix(salt ^ 2)];
    (0..ranges).map(move |index| keys.into_iter().fold(index, round))
}
