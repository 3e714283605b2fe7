//! The second stage: who has lost data, and who is to count as having it. Nothing holds this back.

use std::collections::{BTreeMap, BTreeSet};

use super::confirmed::{request_mark, unfenced};
use super::step::Step;
use super::timers::Timers;
use super::{Event, Input, Notes, Published, some_of};
use crate::api::confirmations::Request;
use crate::api::spec::Mode;
use crate::handoff::{self, State, holders};
use crate::membership::Survey;
use crate::membership::storage::{Storage, StorageChange};
use crate::ring::{self, Document, Fencing, Member, MemberId};

/// The previous ring with health and holders brought up to date, and the Events that tell of it.
pub(super) fn update(
    input: &Input,
    previous: &Published,
    survey: &Survey,
    timers: &Timers,
) -> (Step, Vec<Event>) {
    let before = &previous.document;
    let mut document = Document {
        members: survey.current.clone(),
        fencing: fencing(input, before, &survey.current, timers),
        ..before.clone()
    };
    if !input.settings.mode.hands_off() {
        return (untracked(document, &previous.notes), Vec::new());
    }

    let requests = Requests::read(input, &document, &previous.notes);
    let renamed = name_storage(input, &mut document);
    let emptied = emptied(input, &document, survey, &renamed, &requests);
    let is_gone = |id: &MemberId| is_gone(input, &document.members[usize::from(*id)]);
    let (given_up, accepted): (Vec<MemberId>, _) =
        requests.accepted.iter().copied().partition(is_gone);
    let mut events = events(&document, survey, &emptied, &requests.accepted);
    let notes = notes(input, &document, &previous.notes, requests.seen, &given_up);

    let replans = !given_up.is_empty() || awaits_refill(before, &document);
    let changes = (emptied.keys().map(|&id| handoff::Event::Emptied(id)))
        .chain(accepted.into_iter().map(handoff::Event::Accepted))
        .chain(replans.then_some(handoff::Event::Abandoned));
    let mut document = changes.fold(document, |it, event| handoff::next(it, event, ""));
    if input.settings.storage == Storage::Ephemeral {
        let lost = document.lost_ranges().len();
        document = holders::accept_losses(document);
        if document.lost_ranges().len() < lost {
            let note = "some keys had no copy left, and start empty, since storage is Ephemeral";
            events.push(Event::warning("LossAccepted", note.into()));
            document = handoff::next(document, handoff::Event::Abandoned, "");
        }
    }
    let is_a_step = document.handoff != before.handoff;
    (Step::new(document, notes).counted_if(is_a_step), events)
}

/// Without handoffs nothing could ever make a member a holder again.
fn untracked(mut document: Document, notes: &Notes) -> Step {
    document
        .handoff
        .take_if(|it| it.transfers.iter().any(|it| it.is_refill()));
    document.missing.clear();
    (document.members.iter_mut()).for_each(|member| member.storage = None);
    Step::new(document, notes.clone())
}

/// Fences are required once every member that is up has one, so that none turns requests away for
/// lack of it. They stay for an `interval` after the last fenced step, which did not wait for routers.
fn fencing(input: &Input, before: &Document, now: &[Member], timers: &Timers) -> Option<Fencing> {
    let all_have_one = || now.iter().any(Member::is_up) && unfenced(input, before, now).is_empty();
    match (input.settings.mode, before.fencing) {
        (Mode::Fenced, _) if before.members.is_empty() => Some(Fencing::Required),
        (Mode::Fenced, Some(Fencing::Starting)) if all_have_one() => Some(Fencing::Required),
        (Mode::Fenced, fencing) => fencing.or(Some(Fencing::Starting)),
        (Mode::Acknowledged, Some(Fencing::Required)) if !timers.interval.is_over() => {
            before.fencing
        }
        _ => None,
    }
}

/// Lists the storage that members have named, and gives those that had named another before. That
/// takes a confirmation of this very epoch, since an earlier one may be the last word of the old disk.
fn name_storage(input: &Input, document: &mut Document) -> BTreeSet<MemberId> {
    let mut renamed = BTreeSet::new();
    for (id, member) in (0..).zip(&mut document.members) {
        member.storage = match (
            member.storage.take(),
            input.confirmations.fence(&member.name),
        ) {
            _ if document.fencing.is_none() => None,
            (None, named) => named.map(|(storage, _)| storage.into()),
            (Some(known), Some((storage, epoch)))
                if known != storage && Some(epoch) == document.epoch =>
            {
                renamed.insert(id);
                Some(storage.into())
            }
            (known, _) => known,
        };
    }
    renamed
}

/// What `hashring refill` has asked for, and has not been done yet.
#[derive(Default)]
struct Requests {
    empty: BTreeSet<MemberId>,
    accepted: BTreeSet<MemberId>,
    /// All that are there, so that none is carried out twice before it is removed.
    seen: BTreeSet<String>,
}

impl Requests {
    fn read(input: &Input, document: &Document, notes: &Notes) -> Self {
        let mut requests = Self::default();
        for (id, member) in (0..).zip(&document.members) {
            let Some((request, text)) = input.confirmations.request(&member.name) else {
                continue;
            };
            let mark = request_mark(&member.name, text);
            match request {
                _ if notes.requests_done.contains(&mark) => false,
                Request::Empty => requests.empty.insert(id),
                Request::Accept => requests.accepted.insert(id),
            };
            requests.seen.insert(mark);
        }
        requests
    }
}

/// Its data is not coming back: it was declared lost, or lived in a pod that has left.
fn is_gone(input: &Input, member: &Member) -> bool {
    let has_left = || {
        let pod = input.seen.pods.get(&member.name);
        input.settings.storage == Storage::Ephemeral
            && member.leaving
            && pod.is_none_or(|pod| pod.terminating)
    };
    !member.is_up() && (input.seen.lost.contains(&member.name) || has_left())
}

/// The members that have just lost their data, each with how that is known.
fn emptied(
    input: &Input,
    document: &Document,
    survey: &Survey,
    renamed: &BTreeSet<MemberId>,
    requests: &Requests,
) -> BTreeMap<MemberId, &'static str> {
    let cause = |id: MemberId, member: &Member| {
        Some(match (&survey.storage, input.settings.storage) {
            (StorageChange::Replaced(names), kind) if names.contains(&member.name) => match kind {
                Storage::Persistent => "a new volume claim",
                Storage::Ephemeral => "a restart",
            },
            _ if renamed.contains(&id) => "a new disk",
            _ if requests.empty.contains(&id) => "hashring refill",
            _ if is_gone(input, member) && holders::holds_any(document, id) => "gone for good",
            _ => return None,
        })
    };
    let members = (0..).zip(&document.members);
    // A member that keeps crashing must not keep dropping the step that replaces it.
    let had_data = |&(id, _): &(MemberId, _)| {
        holders::holds_any(document, id) || document.transfers().iter().any(|it| it.to == Some(id))
    };
    let causes = members.filter_map(|(id, member)| Some((id, cause(id, member)?)));
    causes.filter(had_data).collect()
}

/// Whether a member that lacks copies has just come up, and the step in flight is not for it.
fn awaits_refill(before: &Document, now: &Document) -> bool {
    let is_up = |document: &Document, id: MemberId| document.members[usize::from(id)].is_up();
    let mut returned = (now.members_missing_copies().into_iter())
        .filter(|&id| is_up(now, id) && !is_up(before, id))
        .filter(|&id| !now.members[usize::from(id)].leaving);
    returned.any(|id| !(now.is_refilling() && now.fetchers().contains(&id)))
}

fn notes(
    input: &Input,
    document: &Document,
    notes: &Notes,
    requests_done: BTreeSet<String>,
    given_up: &[MemberId],
) -> Notes {
    let stays_given_up = |(id, member): &(MemberId, &Member)| {
        !member.is_up() && (given_up.contains(id) || notes.given_up.contains(&member.name))
    };
    let given_up = (0..).zip(&document.members).filter(stays_given_up);
    Notes {
        storage_kind: input.settings.storage,
        given_up: given_up.map(|(_, member)| member.name.clone()).collect(),
        requests_done,
        ..notes.clone()
    }
}

fn events(
    document: &Document,
    survey: &Survey,
    emptied: &BTreeMap<MemberId, &str>,
    accepted: &BTreeSet<MemberId>,
) -> Vec<Event> {
    let name = |id: &MemberId| document.members[usize::from(*id)].name.as_str();
    let mut by_cause = BTreeMap::<&str, Vec<&str>>::new();
    (emptied.iter()).for_each(|(id, cause)| by_cause.entry(cause).or_default().push(name(id)));
    let empty = |(cause, names)| {
        let note = format!("holding nothing ({cause}): {}", some_of(names));
        Event::warning("MemberEmpty", note)
    };
    let mut events: Vec<Event> = by_cause.into_iter().map(empty).collect();
    if !accepted.is_empty() {
        let note = format!("taken as they are: {}", some_of(accepted.iter().map(name)));
        events.push(Event::warning("LossAccepted", note));
    }
    if survey.storage == StorageChange::AllReplaced {
        let note = "every member's volume claim is new, as after a restore from snapshots; the table is kept, and all count as holders";
        events.push(Event::warning("AllClaimsNew", note.into()));
    }
    events
}

/// A sidecar that knows nothing of missing copies reads from any member of a row that it can reach.
/// So a member that holds nothing, and cannot be refilled just now, is published as absent.
pub(super) fn withhold_empty(mut next: Document) -> Document {
    if next.fencing == Some(Fencing::Required) || next.missing.is_empty() {
        return next;
    }
    let switched = State::of(&next) == State::Switched;
    let refilled = if next.is_refilling() {
        next.fetchers()
    } else {
        BTreeSet::new()
    };
    for &id in next.members_missing_copies().difference(&refilled) {
        let member = &next.members[usize::from(id)];
        if (!member.is_up() || member.leaving || switched) && !holders::holds_any(&next, id) {
            let member = &mut next.members[usize::from(id)];
            (member.address, member.state) = (None, ring::State::Down);
        }
    }
    next
}
