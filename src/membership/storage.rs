//! Whether a member still has the storage that its data was written to.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{Observations, Pod, StorageId, Survey, endpoints, storage_id};
use crate::ring::{Member, State};

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema,
)]
pub(crate) enum Storage {
    #[default]
    Persistent,
    Ephemeral,
}

/// A claim that is only added to a pod, or taken out of one that keeps another, loses nothing.
fn is_replaced(had: &[StorageId], has: &[StorageId]) -> bool {
    let is_renewed = |old: &StorageId| has.iter().any(|new| new.0 == old.0 && new.1 != old.1);
    had.iter().any(is_renewed) || (!had.is_empty() && !had.iter().any(|old| has.contains(old)))
}

/// What has happened to the members' storage since it was last seen.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) enum StorageChange {
    #[default]
    None,
    /// These members are empty.
    Replaced(BTreeSet<String>),
    /// No member has the claims that it had, as after a restore from snapshots.
    AllReplaced,
}

/// Whether routers are about to learn of a pod or a process that may be new.
pub(crate) fn is_returning(was: &Member, now: &Member) -> bool {
    now.address.is_some() && (now.address != was.address || (now.is_up() && !was.is_up()))
}

/// Compares each running member's storage with what is `known` of it. A member that returns is
/// kept down until its storage has been seen, since pods, claims and slices are watched separately.
pub(crate) fn compare(
    kind: Storage,
    mut survey: Survey,
    previous: &[Member],
    known: &BTreeMap<String, Vec<StorageId>>,
    seen: &Observations,
) -> Survey {
    let endpoints = endpoints::by_member(seen);
    let previous: BTreeMap<&str, &Member> = previous.iter().map(|it| (&*it.name, it)).collect();
    let (mut ids, mut replaced, mut unseen) = (known.clone(), BTreeSet::new(), BTreeSet::new());
    for member in survey.wanted.iter().filter(|it| it.address.is_some()) {
        let name = &member.name;
        let Some(uid) = endpoints.get(&**name).and_then(|it| it.uid.as_ref()) else {
            continue;
        };
        let pod = seen.pods.get(name).filter(|pod| pod.uid == *uid);
        let had = known.get(name).map_or(&[][..], Vec::as_slice);
        let returns = || (previous.get(&**name)).is_some_and(|was| is_returning(was, member));
        match pod.and_then(|pod| identify(kind, pod, seen)) {
            Some(has) => {
                if is_replaced(had, &has) {
                    replaced.insert(name.clone());
                }
                ids.insert(name.clone(), has);
            }
            None if !had.is_empty() && !seen.claims_forbidden && returns() => {
                unseen.insert(name.clone());
            }
            None => {}
        }
    }
    ids.retain(|_, ids| !ids.is_empty());

    let members = survey.current.iter_mut().chain(&mut survey.wanted);
    for member in members.filter(|member| unseen.contains(&member.name)) {
        (member.address, member.state) = (None, State::Down);
    }
    let has_lost_its_claims = |member: &Member| {
        let is_gone = |id| match seen.claims_by_id.get(id) {
            // A claim that is being deleted lasts as long as its pod.
            Some(claim) => claim.deleting && !member.is_up(),
            None => true,
        };
        replaced.contains(&member.name)
            || (known.get(&member.name)).is_some_and(|ids| ids.iter().any(is_gone))
    };
    survey.storage = if replaced.is_empty() {
        StorageChange::None
    } else if kind == Storage::Persistent && survey.current.iter().all(has_lost_its_claims) {
        // The members that have yet to return are then seen for the first time.
        ids.retain(|name, _| replaced.contains(name));
        StorageChange::AllReplaced
    } else {
        StorageChange::Replaced(replaced)
    };
    survey.memory.storage = ids;
    survey
}

/// `None` while one of its claims has not been seen.
fn identify(kind: Storage, pod: &Pod, seen: &Observations) -> Option<Vec<StorageId>> {
    match kind {
        Storage::Ephemeral => Some(vec![storage_id(
            "",
            &format!("{} {}", pod.uid, pod.restarts),
        )]),
        Storage::Persistent => (pod.claims.iter())
            .map(|name| Some(seen.claims.get(name)?.id))
            .collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_claim_that_is_a_new_object_or_the_loss_of_all_empties_a_member() {
        let [data, new_data, backups, other] = [
            ("data", "1"),
            ("data", "2"),
            ("backups", "3"),
            ("other", "4"),
        ]
        .map(|(name, uid)| storage_id(name, uid));
        assert!(!is_replaced(&[], &[data]));
        assert!(!is_replaced(&[data], &[data, backups]));
        assert!(!is_replaced(&[data, backups], &[data]));
        assert!(!is_replaced(&[data, backups], &[data, other]));
        assert!(is_replaced(&[data, backups], &[new_data, backups]));
        assert!(is_replaced(&[data], &[other]));
        assert!(is_replaced(&[data], &[]));
    }
}
