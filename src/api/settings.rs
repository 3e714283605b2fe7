//! A spec, checked and turned into the terms of the pure modules. The API server enforces the same
//! rules, but `hashring build` has none behind it.

use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use super::duration;
use super::spec::{DeletionPolicy, FixedMember, HashRingSpec, Mode, Scale, ServiceReference};
use crate::membership::storage::Storage;
use crate::membership::{Rules, ZONE_LABEL};
use crate::placement::Request;
use crate::ring::{Algorithm, MAX_LEVELS, MAX_MEMBERS, Member, Scheme, check_name, check_weight};

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub source: Source,
    pub scheme: Scheme,
    pub rules: Rules,
    pub mode: Mode,
    pub max_move_percent: u8,
    pub interval: Duration,
    pub storage: Storage,
    pub deletion_policy: DeletionPolicy,
    pub scale: Option<Scale>,
    pub paused: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum Source {
    Service(ServiceReference),
    Members(Vec<Member>),
}

impl Settings {
    pub(crate) fn service_name(&self) -> Option<&str> {
        match &self.source {
            Source::Service(service) => Some(&service.name),
            Source::Members(_) => None,
        }
    }

    /// Asks for a ring of these members. `RequireSpread` is about zones, or else the widest level.
    pub(crate) fn request<'a>(
        &'a self,
        members: &'a [Member],
        drained: &'a BTreeSet<String>,
    ) -> Request<'a> {
        Request {
            scheme: &self.scheme,
            members,
            drained,
            strict_level: self.rules.zone_level.unwrap_or(0),
        }
    }
}

impl HashRingSpec {
    /// Errors start with the path of the field, from `spec`.
    pub(crate) fn settings(&self) -> Result<Settings, String> {
        self.checked().map_err(|error| format!("spec.{error}"))
    }

    fn checked(&self) -> Result<Settings, String> {
        let (scheme, rules) = (self.scheme()?, self.rules()?);
        let source = match (&self.service, &self.members) {
            (Some(service), None) => Source::Service(service.clone()),
            (None, Some(members)) => Source::Members(fixed_members(members, &rules)?),
            _ => return Err("members: set exactly one of service and members".into()),
        };
        if self.rebalance.mode != Mode::Immediate && !self.algorithm.has_table() {
            return Err(
                "rebalance.mode: only Balanced and RedisSlots rings can move in steps".into(),
            );
        }
        if self.scale.is_some() && self.service.is_none() {
            return Err("scale: needs service".into());
        }
        Ok(Settings {
            source,
            scheme,
            rules,
            mode: self.rebalance.mode,
            max_move_percent: percentage(self.rebalance.max_move_percent, 1)
                .map_err(at("rebalance.maxMovePercent"))?,
            interval: duration::parse(&self.rebalance.interval)
                .map_err(at("rebalance.interval"))?,
            storage: self.storage,
            deletion_policy: self.deletion_policy.unwrap_or(match self.rebalance.mode {
                Mode::Immediate => DeletionPolicy::Delete,
                _ => DeletionPolicy::Retain,
            }),
            scale: self.scale.clone(),
            paused: self.paused,
        })
    }

    fn scheme(&self) -> Result<Scheme, String> {
        let dialect = self.ketama.as_ref().map(|ketama| ketama.dialect);
        let defaults = Scheme::new(self.algorithm, dialect.unwrap_or_default());
        let scheme = Scheme {
            algorithm: self.algorithm,
            hash: self.hash.unwrap_or(defaults.hash),
            hash_tag: if self.hash_tag.is_empty() {
                defaults.hash_tag
            } else {
                self.hash_tag.clone()
            },
            label: self
                .classic
                .as_ref()
                .map(|classic| classic.label.clone())
                .or(defaults.label),
            dialect: dialect.or(defaults.dialect),
            // Zero stands in for what does not fit, and is refused below.
            replication_factor: self.replication_factor.try_into().unwrap_or(0),
            vnodes: self.vnodes.try_into().unwrap_or(0),
            policy: self.topology.policy,
        };
        scheme.check().map(|()| scheme)
    }

    fn rules(&self) -> Result<Rules, String> {
        let (keys, membership) = (&self.topology.keys, &self.membership);
        let distinct: HashSet<&String> = keys.iter().filter(|key| !key.is_empty()).collect();
        if keys.len() > MAX_LEVELS || distinct.len() < keys.len() {
            return Err(format!(
                "topology.keys: must be at most {MAX_LEVELS} different labels"
            ));
        }
        let remove_after =
            (membership.remove_after != "Never").then(|| duration::parse(&membership.remove_after));
        Ok(Rules {
            topology_keys: keys.clone(),
            zone_level: keys.iter().position(|key| key == ZONE_LABEL),
            settle_time: duration::parse(&membership.settle_time)
                .map_err(at("membership.settleTime"))?,
            remove_after: remove_after
                .transpose()
                .map_err(at("membership.removeAfter"))?,
            max_remove_percent: percentage(membership.max_remove_percent, 0)
                .map_err(at("membership.maxRemovePercent"))?,
            by_ordinal: self.algorithm == Algorithm::Jump,
        })
    }
}

fn at(field: impl std::fmt::Display) -> impl FnOnce(String) -> String {
    move |cause| format!("{field}: {cause}")
}

fn percentage(value: i32, least: u8) -> Result<u8, String> {
    let valid = u8::try_from(value)
        .ok()
        .filter(|value| (least..=100).contains(value));
    valid.ok_or_else(|| format!("must be from {least} to 100"))
}

fn fixed_members(listed: &[FixedMember], rules: &Rules) -> Result<Vec<Member>, String> {
    if !(1..=MAX_MEMBERS).contains(&listed.len()) {
        return Err(format!(
            "members: must list 1 to {MAX_MEMBERS} members, not {}",
            listed.len()
        ));
    }
    let mut names = HashSet::new();
    let member = |(index, fixed): (usize, &FixedMember)| {
        let name = &fixed.name;
        check_name(name).map_err(at(format_args!("members[{index}].name")))?;
        check_weight(fixed.weight)
            .map_err(at(format_args!("members[{index}].weight (of {name:?})")))?;
        if !names.insert(name.clone()) {
            return Err(format!(
                "members[{index}].name: {name:?} is a duplicate; give each member its own name"
            ));
        }
        let printable = |address: &String| {
            !address.is_empty() && address.bytes().all(|byte| byte.is_ascii_graphic())
        };
        if !fixed.address.as_ref().is_none_or(printable) {
            return Err(format!(
                "members[{index}].address (of {name:?}): must be host:port, in ASCII without spaces"
            ));
        }
        Ok(fixed.to_member(&rules.topology_keys))
    };
    listed.iter().enumerate().map(member).collect()
}

impl FixedMember {
    fn to_member(&self, topology_keys: &[String]) -> Member {
        let domain = |key: &str| {
            let short = key.rsplit('/').next().unwrap_or(key);
            let zone = self.zone.as_ref().filter(|_| short == "zone");
            let found = zone
                .or_else(|| self.topology.get(key))
                .or_else(|| self.topology.get(short));
            found.cloned().unwrap_or_default()
        };
        let mut member = Member::new(&self.name, domain(ZONE_LABEL));
        member.address.clone_from(&self.address);
        member.weight = self.weight;
        member.set_path(topology_keys.iter().map(|key| domain(key)).collect());
        member
    }
}
