//! What must hold for every ring that is published, judged only from what the reconcile was shown.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{INTERVAL, ring_of};
use crate::api::Settings;
use crate::api::spec::Mode;
use crate::membership::{Moment, Observations, Workload, ordinal};
use crate::operator::published::Published;
use crate::placement::steps;
use crate::placement::tests::{assert_balanced, assert_spread, owners};
use crate::ring::{Document, Fencing, Member, Phase, Ring};

type Coverage = BTreeMap<&'static str, usize>;

pub(super) struct Pass<'a> {
    pub settings: &'a Settings,
    pub seen: &'a Observations,
    pub previous: Option<&'a Published>,
    pub next: &'a Published,
    pub now: Moment,
    pub is_forming: bool,
}

/// Keeps its own time, so as not to rely on the timers that it checks.
#[derive(Default)]
pub(super) struct Witness {
    down_since: BTreeMap<String, Moment>,
    last_step: Option<Moment>,
}

impl Witness {
    pub(super) fn check(&mut self, pass: &Pass, coverage: &mut Coverage) {
        let new = &ring_of(pass.next);
        check_health(pass);
        check_epoch(pass, coverage);
        if let Some(old) = &pass
            .previous
            .map(ring_of)
            .filter(|old| !old.members().is_empty())
        {
            assert!(
                new.document().roster().next().is_some(),
                "an empty ring replaced a usable one"
            );
            self.check_removals(pass, old, coverage);
            self.check_movement(pass, old, coverage);
        }
        if pass.next.notes.remaining.is_none()
            && pass
                .previous
                .is_none_or(|previous| previous.notes != pass.next.notes)
            && !new.members().is_empty()
        {
            let owners = Ring::new(Document {
                handoff: None,
                missing: Default::default(),
                ..new.document().clone()
            });
            assert_spread(owners.as_ref().unwrap());
            assert_balanced(owners.as_ref().unwrap());
        }
        let down = new.members().iter().filter(|member| !member.is_up());
        self.down_since = down
            .map(|member| {
                (
                    member.name.clone(),
                    self.down_since
                        .get(&member.name)
                        .copied()
                        .unwrap_or(pass.now),
                )
            })
            .collect();
    }

    fn check_removals(&self, pass: &Pass, old: &Ring, coverage: &mut Coverage) {
        let Pass { seen, next, .. } = pass;
        let staying = |name: &str| next.document.roster().any(|member| member.name == name);
        let (workload, size) = seen.sizes.first_key_value().unwrap();
        let deliberate = |member: &Member| {
            let pod = seen.pods.get(&member.name);
            let unwanted = match workload {
                Workload::StatefulSet(_) => {
                    ordinal(&member.name).unwrap().1
                        >= seen
                            .shrinking
                            .as_ref()
                            .map_or(size.replicas, |(_, kept)| size.replicas.min(*kept))
                }
                _ => pod.is_none_or(|pod| pod.terminating),
            };
            unwanted
                || pod.is_some_and(|pod| pod.drain.is_some())
                || (seen.lost.contains(&member.name) && !serves(seen, &member.name))
        };
        let failed: Vec<&Member> = old
            .document()
            .roster()
            .filter(|member| !staying(&member.name) && !deliberate(member))
            .collect();
        let down = failed.len()
            + next
                .document
                .roster()
                .filter(|member| !member.is_up())
                .count();
        let outage = down > 1 && down * 4 > failed.len() + next.document.roster().count();
        *coverage.entry("outage").or_default() += usize::from(outage);
        for member in failed {
            assert!(
                !serves(seen, &member.name),
                "{} was removed while it served",
                member.name
            );
            assert!(
                pass.now.since(self.down_since[&member.name]) >= Duration::from_secs(60),
                "{} was removed early",
                member.name
            );
            assert!(!outage, "{} was removed in an outage", member.name);
            *coverage.entry("removal after a timeout").or_default() += 1;
        }
    }

    fn check_movement(&mut self, pass: &Pass, old: &Ring, coverage: &mut Coverage) {
        let (new, settings) = (&ring_of(pass.next), pass.settings);
        let phase = |ring: &Ring| {
            ring.document()
                .handoff
                .as_ref()
                .map(|handoff| handoff.phase)
        };
        let dropped =
            matches!(phase(old), Some(Phase::Announced | Phase::Copying)) && phase(new).is_none();
        *coverage.entry("dropped handoff").or_default() += usize::from(dropped);
        if old.document().table == new.document().table
            && old.revision() == new.revision()
            && old.members().len() == new.members().len()
        {
            return;
        }

        let ranges = new.document().table.as_ref().unwrap().ranges();
        let mut rows: Vec<_> = (0..ranges)
            .map(|range| (owners(old, range, ranges), owners(new, range, ranges)))
            .collect();
        let differs = rows.iter().any(|(was, now)| was != now);
        assert_eq!(new.revision(), old.revision() + u64::from(differs));
        // A switch is undone, even while paused, if the giver has the only copy left.
        for transfer in old
            .document()
            .transfers()
            .iter()
            .filter(|_| phase(old) == Some(Phase::Switched))
        {
            let giver = transfer.from.map(|id| old.member(id).name.as_str());
            let parts = ranges / old.document().table.as_ref().unwrap().ranges();
            for (was, now) in &mut rows[transfer.range as usize * parts..][..parts] {
                if giver.is_some_and(|giver| now.contains(&giver)) {
                    was.clone_from(now);
                }
            }
        }
        assert!(
            !(settings.paused && rows.iter().any(|(was, now)| was != now)),
            "ownership changed while paused"
        );
        let only_in = |these: &[&str], those: &[&str]| {
            these.iter().filter(|name| !those.contains(name)).count()
        };
        let has_left = |name: &&str| {
            !serves(pass.seen, name) && new.document().roster().all(|member| member.name != *name)
        };
        let (abandoned, stepped): (Vec<_>, Vec<_>) = (rows.iter())
            .partition(|(was, _)| settings.mode == Mode::Paced && was.iter().all(has_left));
        *coverage.entry("move at once").or_default() +=
            usize::from(abandoned.iter().any(|(was, now)| was != now));
        let changes: Vec<usize> = stepped
            .iter()
            .map(|(was, now)| only_in(was, now).max(only_in(now, was)))
            .collect();
        // No steps are taken for a loss that was accepted.
        let is_outside_steps = settings.mode == Mode::Immediate
            || pass.is_forming
            || !old.document().lost_ranges().is_empty();
        if is_outside_steps || changes.iter().all(|&count| count == 0) {
            return;
        }

        let copies = stepped.iter().map(|(was, _)| was.len());
        let copies: usize = copies
            .chain(abandoned.iter().map(|(was, now)| was.len().max(now.len())))
            .sum();
        assert!(
            changes.iter().all(|&count| count <= 1),
            "two replicas of a range moved in one step"
        );
        assert!(
            changes.iter().sum::<usize>()
                <= (copies * usize::from(settings.max_move_percent) / 100).max(1)
        );
        assert!(
            old.document().fencing == Some(Fencing::Required)
                || self
                    .last_step
                    .replace(pass.now)
                    .is_none_or(|last| pass.now.since(last) >= INTERVAL),
            "steps came too close together"
        );
        if settings.mode.hands_off() {
            assert_eq!(
                (phase(old), phase(new)),
                (Some(Phase::Copying), Some(Phase::Switched))
            );
        }
        *coverage
            .entry(if settings.mode == Mode::Paced {
                "paced step"
            } else {
                "switch"
            })
            .or_default() += 1;
    }
}

fn serves(seen: &Observations, name: &str) -> bool {
    seen.endpoints
        .iter()
        .any(|endpoint| endpoint.name == name && endpoint.serving && !endpoint.terminating)
}

/// Routers tell rings apart by their epochs, whatever the clocks say.
fn check_epoch(pass: &Pass, coverage: &mut Coverage) {
    let Some((old, new)) = pass.previous.map(|it| (&it.document, &pass.next.document)) else {
        return;
    };
    let same = old.table == new.table && old.handoff == new.handoff && old.missing == new.missing;
    assert!(new.epoch > old.epoch || (same && new.epoch == old.epoch));
    *coverage.entry("refill").or_default() +=
        usize::from(old.is_refilling() && new.missing.is_empty());
}

/// Health and addresses are never held back, whatever ownership is waiting for, except of a member
/// that lacks copies.
fn check_health(pass: &Pass) {
    let lacking = pass.next.document.members_missing_copies();
    for (id, member) in (0..).zip(&pass.next.document.members) {
        if lacking.contains(&id) && member.address.is_none() && !member.is_up() {
            continue;
        }
        let endpoint = pass
            .seen
            .endpoints
            .iter()
            .find(|endpoint| endpoint.name == member.name);
        assert_eq!(
            member.address,
            endpoint.and_then(|endpoint| endpoint.address.clone())
        );
        assert_eq!(member.is_up(), serves(pass.seen, &member.name));
    }
}

pub(super) fn check_resize(
    published: Option<&Published>,
    from: u32,
    to: u32,
    coverage: &mut Coverage,
) {
    let holders = published
        .map(|published| steps::in_use(&published.document))
        .unwrap_or_default();
    for number in to..from {
        assert!(
            !holders.contains(format!("pod-{number}").as_str()),
            "pod-{number} was deleted while it held data"
        );
    }
    *coverage.entry("shrink").or_default() += usize::from(to < from);
}
