//! Losing copies, and getting them back.

use std::collections::BTreeMap;

use super::State;
use crate::placement::steps;
use crate::ring::{Document, Member, MemberId, Transfer};

/// Whether a member holds any range.
pub(crate) fn holds_any(document: &Document, member: MemberId) -> bool {
    kept_by(document, member).any(|range| !document.is_missing(range, member))
}

fn kept_by(document: &Document, member: MemberId) -> impl Iterator<Item = usize> {
    let ranges = document.table.as_ref().map_or(0, |table| table.ranges());
    (0..ranges).filter(move |&range| document.keepers(range).any(|id| id == member))
}

/// The member keeps its ranges, and holds none of them.
pub(super) fn without(mut document: Document, member: MemberId) -> Document {
    let lost: Vec<usize> = kept_by(&document, member).collect();
    (document.missing).extend(lost.into_iter().map(|range| (range as u32, member)));
    give_back(document)
}

/// The member holds all of its ranges.
pub(super) fn with(mut document: Document, member: MemberId) -> Document {
    document.missing.retain(|&(_, id)| id != member);
    document
}

/// Switches back each range whose only copy left is its giver's.
fn give_back(mut document: Document) -> Document {
    let lost = match State::of(&document) {
        State::Switched => document.lost_ranges(),
        _ => return document,
    };
    let (Some(table), Some(handoff)) = (&mut document.table, &mut document.handoff) else {
        return document;
    };
    for transfer in &mut handoff.transfers {
        let Transfer { range, from, to } = *transfer;
        let giver_holds = from.is_some_and(|giver| !document.missing.contains(&(range, giver)));
        if giver_holds && lost.contains(&(range as usize)) {
            (transfer.from, transfer.to) = (to, from);
            steps::apply(table, &[*transfer]);
        }
    }
    document
}

/// Where no copy of a range survives, the owners that are up count as holders of what little they have.
pub(crate) fn accept_losses(mut document: Document) -> Document {
    let (lost, members) = (document.lost_ranges(), &document.members);
    (document.missing).retain(|&(range, id)| {
        !(lost.contains(&(range as usize)) && members[usize::from(id)].is_up())
    });
    document
}

/// The next step of refilling the members that are up and `staying`. `maxMovePercent` does not
/// apply, since nothing moves. If not all fit the ConfigMap, ranges with fewer holders go first.
pub(crate) fn refills(document: &Document, staying: impl Fn(&Member) -> bool) -> Vec<Transfer> {
    let mut by_range = BTreeMap::new();
    for &(range, id) in &document.missing {
        let member = &document.members[usize::from(id)];
        if member.is_up() && staying(member) {
            by_range.entry(range).or_insert(Transfer::refill(range, id));
        }
    }
    let holders = |transfer: &Transfer| document.holders(transfer.range as usize).len();
    let mut step: Vec<Transfer> = by_range
        .into_values()
        .filter(|it| holders(it) > 0)
        .collect();
    step.sort_by_cached_key(holders);
    step.truncate(steps::most_transfers(document));
    step.sort_unstable_by_key(|transfer| transfer.range);
    step
}
