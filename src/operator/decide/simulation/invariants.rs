//! What must hold for every ring that is published, judged only from what the reconcile was shown.

use std::collections::BTreeMap;
use std::time::Duration;

use super::INTERVAL;
use crate::api::Settings;
use crate::api::spec::Mode;
use crate::membership::{Moment, Observations, Workload, ordinal};
use crate::operator::published::Published;
use crate::placement::steps;
use crate::placement::tests::{assert_balanced, assert_spread, owners};
use crate::ring::{Member, Phase, Ring};

type Coverage = BTreeMap<&'static str, usize>;

pub(super) struct Pass<'a> {
    pub settings: &'a Settings,
    pub seen: &'a Observations,
    pub previous: Option<&'a Published>,
    pub next: &'a Published,
    pub now: Moment,
}

/// Keeps its own time, so as not to rely on the timers that it checks.
#[derive(Default)]
pub(super) struct Witness {
    down_since: BTreeMap<String, Moment>,
    last_step: Option<Moment>,
}

impl Witness {
    pub(super) fn check(&mut self, pass: &Pass, coverage: &mut Coverage) {
        let new = &pass.next.ring;
        check_health(pass);
        if let Some(old) = pass
            .previous
            .map(|previous| &previous.ring)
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
            assert_spread(new);
            assert_balanced(new);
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
        let staying = |name: &str| {
            next.ring
                .document()
                .roster()
                .any(|member| member.name == name)
        };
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
                .ring
                .document()
                .roster()
                .filter(|member| !member.is_up())
                .count();
        let outage = down > 1 && down * 4 > failed.len() + next.ring.document().roster().count();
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
        let (new, settings) = (&pass.next.ring, pass.settings);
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
        let rows: Vec<_> = (0..ranges)
            .map(|range| (owners(old, range, ranges), owners(new, range, ranges)))
            .collect();
        let differs = rows.iter().any(|(was, now)| was != now);
        assert_eq!(new.revision(), old.revision() + u64::from(differs));
        assert!(
            !(differs && settings.paused),
            "ownership changed while paused"
        );
        let only_in = |these: &[&str], those: &[&str]| {
            these.iter().filter(|name| !those.contains(name)).count()
        };
        let changes: Vec<usize> = rows
            .iter()
            .map(|(was, now)| only_in(was, now).max(only_in(now, was)))
            .collect();
        if settings.mode == Mode::Immediate || changes.iter().all(|&count| count == 0) {
            return;
        }

        let copies: usize = rows.iter().map(|(was, _)| was.len()).sum();
        assert!(
            changes.iter().all(|&count| count <= 1),
            "two replicas of a range moved in one step"
        );
        assert!(
            changes.iter().sum::<usize>()
                <= (copies * usize::from(settings.max_move_percent) / 100).max(1)
        );
        assert!(
            self.last_step
                .replace(pass.now)
                .is_none_or(|last| pass.now.since(last) >= INTERVAL),
            "steps came too close together"
        );
        if settings.mode == Mode::Acknowledged {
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
    seen.endpoints.iter().any(|endpoint| {
        endpoint.name.as_deref() == Some(name) && endpoint.serving && !endpoint.terminating
    })
}

/// Health and addresses are never held back, whatever ownership is waiting for.
fn check_health(pass: &Pass) {
    for member in pass.next.ring.members() {
        let endpoint = pass
            .seen
            .endpoints
            .iter()
            .find(|endpoint| endpoint.name.as_ref() == Some(&member.name));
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
        .map(|published| steps::holders(published.ring.document()))
        .unwrap_or_default();
    for number in to..from {
        assert!(
            !holders.contains(format!("pod-{number}").as_str()),
            "pod-{number} was deleted while it held data"
        );
    }
    *coverage.entry("shrink").or_default() += usize::from(to < from);
}
