//! Two installations that watch one ring. They cannot read each other's Leases, so each signs the
//! status that it writes, and learns of the other by finding its signature replaced.
//!
//! The one whose name sorts first goes on, and tells of the overlap. The other stands by. Now and then
//! it signs again, and takes the ring over if its signature is left standing.

use std::time::Duration;

use super::decide::Problem;
use crate::membership::Moment;

#[derive(Debug, Default)]
pub(super) struct Overlap {
    has_signed: bool,
    rival: Option<Rival>,
}

#[derive(Debug)]
struct Rival {
    name: String,
    seen_at: Moment,
    /// When we last signed, to see whether it is still there.
    probed_at: Option<Moment>,
}

#[derive(Debug, PartialEq)]
pub(super) enum Role {
    Manage,
    /// Manage, and tell of a rival until then.
    Prevail(Problem, Moment),
    /// Sign and do nothing else, until then.
    Probe(Moment),
    StandBy(Moment),
}

impl Overlap {
    /// `signed` is the name in the ring's status. Waits are in proportion to the `lease`.
    pub(super) fn role(
        &mut self,
        own: &str,
        signed: Option<&str>,
        lease: Duration,
        now: Moment,
    ) -> Role {
        let (to_answer, between_probes, to_forget) = (lease / 2, lease * 2, lease * 5);
        let other = signed.filter(|name| *name != own);
        self.has_signed |= signed == Some(own);
        self.rival.take_if(|rival| rival.seen_at + to_forget <= now);
        if let Some(name) = other.filter(|_| self.has_signed) {
            self.rival = Some(Rival {
                name: name.into(),
                seen_at: now,
                probed_at: self.rival.as_ref().and_then(|rival| rival.probed_at),
            });
        }
        let Some(rival) = &mut self.rival else {
            return Role::Manage;
        };
        if own < rival.name.as_str() {
            let message = format!(
                "the operators {own} and {} both watch this ring, and the second stands by; give each its own watchNamespaces",
                rival.name
            );
            return Role::Prevail(
                Problem::new("OperatorsOverlap", message),
                rival.seen_at + to_forget,
            );
        }
        match (other, rival.probed_at) {
            (Some(_), Some(at)) if now < at + between_probes => Role::StandBy(at + between_probes),
            (Some(_), _) => Role::Probe(*rival.probed_at.insert(now) + to_answer),
            (None, Some(at)) if now < at + to_answer => Role::StandBy(at + to_answer),
            (None, _) => {
                self.rival = None;
                Role::Manage
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LEASE: Duration = Duration::from_secs(10);

    /// Each operator looks once a second. Gives who managed the ring, who told of a rival, and the
    /// number of writes.
    fn run(
        operators: &mut [(&str, Overlap)],
        signed: &mut String,
        seconds: std::ops::Range<i64>,
    ) -> (String, String, usize) {
        let (mut managed, mut told, mut writes) = (String::new(), String::new(), 0);
        for second in seconds {
            for (name, overlap) in operators.iter_mut() {
                let role = overlap.role(name, Some(signed), LEASE, Moment(second * 1000));
                for (names, did) in [
                    (
                        &mut managed,
                        matches!(role, Role::Manage | Role::Prevail(..)),
                    ),
                    (&mut told, matches!(role, Role::Prevail(..))),
                ] {
                    names.extend((did && !names.contains(*name)).then_some(*name));
                }
                if !matches!(role, Role::StandBy(_)) && signed != name {
                    (*signed, writes) = (name.to_string(), writes + 1);
                    // Its own write wakes it.
                    overlap.role(name, Some(signed), LEASE, Moment(second * 1000));
                }
            }
        }
        (managed, told, writes)
    }

    #[test]
    fn one_of_two_goes_on_whichever_came_first_and_either_can_be_removed() {
        for (names, stays) in [
            (["a", "b"], 0),
            (["a", "b"], 1),
            (["b", "a"], 0),
            (["b", "a"], 1),
        ] {
            let mut both = names.map(|name| (name, Overlap::default()));
            let signed = &mut String::new();
            assert_eq!(
                run(&mut both[..1], signed, 0..5),
                (names[0].into(), "".into(), 1)
            );
            run(&mut both, signed, 5..10);
            assert_eq!(
                run(&mut both, signed, 10..110),
                ("a".into(), "a".into(), 10)
            );
            let last = &mut both[stays..=stays];
            run(last, signed, 110..160);
            assert_eq!(
                run(last, signed, 160..200),
                (names[stays].into(), "".into(), 0)
            );
        }
    }
}
