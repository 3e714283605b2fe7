//! What members have confirmed, in any of the places where they can.

use std::collections::BTreeSet;

use super::step::Step;
use super::{Input, Published, fingerprint};
use crate::api::annotations;
use crate::api::confirmations::Subject;
use crate::membership::Labels;
use crate::membership::storage::Storage;
use crate::placement::steps;
use crate::ring::{Document, Fencing, Member, MemberId};

fn ids(document: &Document, wanted: impl Fn(&Member) -> bool) -> BTreeSet<MemberId> {
    let members = (0..).zip(&document.members);
    (members.filter_map(|(id, member)| wanted(member).then_some(id))).collect()
}

/// Whether it has confirmed a fence of the document's epoch, on the storage that the ring names.
fn has_fence(input: &Input, document: &Document, member: &Member) -> bool {
    let expected = member.storage.as_deref().zip(document.epoch);
    expected.is_some() && input.confirmations.fence(&member.name) == expected
}

/// The members that keep a ring from requiring fences: they are up, have ranges, and have no fence.
pub(super) fn unfenced(input: &Input, document: &Document, members: &[Member]) -> BTreeSet<String> {
    let in_use = steps::in_use(document);
    let late = (members.iter())
        .filter(|it| it.is_up() && in_use.contains(&*it.name) && !has_fence(input, document, it));
    late.map(|member| member.name.clone()).collect()
}

/// A fence refuses nothing unless the ring that it followed, the `published` one, required it.
pub(super) fn fenced(input: &Input, published: &Document, now: &Document) -> BTreeSet<MemberId> {
    let required = published.fencing == Some(Fencing::Required);
    ids(now, |member| {
        required && has_fence(input, published, member)
    })
}

pub(super) fn fetched(input: &Input, document: &Document) -> BTreeSet<MemberId> {
    let id = document.handoff.as_ref().and_then(|it| it.id.as_deref());
    ids(document, |member| {
        let annotated = match input.seen.pods.get(&member.name) {
            Some(pod) => (pod.confirmations).get(&annotations::confirmation(input.name)),
            None => (input.annotations).get(&annotations::confirmation(&member.name)),
        };
        let shared = input.confirmations.get(Subject::Handoff, &member.name);
        member.is_up() && id.is_some() && [shared, annotated.map(String::as_str)].contains(&id)
    })
}

/// What confirmations rest on that `handoff` does not know of: the ConfigMap that has them, and the
/// pods of those receivers whose storage nothing else identifies.
pub(super) fn basis(input: &Input, document: &Document) -> String {
    let pod = |id: MemberId| {
        let member = &document.members[usize::from(id)];
        let pod = input.seen.pods.get(&member.name)?;
        let is_identified = input.settings.storage == Storage::Ephemeral
            || !pod.claims.is_empty()
            || member.storage.is_some();
        (!is_identified).then_some(&pod.uid)
    };
    let pods: Vec<&String> = document.fetchers().into_iter().filter_map(pod).collect();
    fingerprint(&(&input.confirmations.uid, pods))
}

/// Judged only while all receivers are up: a step cannot switch sooner, and a pod may be absent.
pub(super) fn are_void(input: &Input, step: &Step) -> bool {
    let document = &step.document;
    let is_up = |id: MemberId| document.members[usize::from(id)].is_up();
    document.handoff.as_ref().is_some_and(|it| it.id.is_some())
        && document.fetchers().into_iter().all(is_up)
        && (step.notes.confirmed_on.as_ref()).is_some_and(|known| *known != basis(input, document))
}

pub(super) fn request_mark(member: &str, text: &str) -> String {
    fingerprint(&(member, text))
}

/// The entries that still mean something. A request stays until its effect has been read back.
pub(super) fn worth_keeping(input: &Input, previous: &Published, next: &Document) -> Labels {
    let is_done = |member: &str, text: &str| {
        input.previous_is_live
            && (previous.notes.requests_done).contains(&request_mark(member, text))
    };
    let mut kept = Labels::new();
    for Member { name, .. } in &next.members {
        for subject in [Subject::Handoff, Subject::Fence, Subject::Refill] {
            let matters = |text: &&str| match subject {
                Subject::Handoff => next.handoff.is_some(),
                Subject::Fence => next.fencing.is_some(),
                Subject::Refill => {
                    input.confirmations.request(name).is_some() && !is_done(name, text)
                }
            };
            let text = input.confirmations.get(subject, name).filter(matters);
            kept.extend(text.map(|text| (subject.key(name), text.into())));
        }
    }
    kept
}
