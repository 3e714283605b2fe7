//! The JSON that the lookup API and `-o json` share. Positions are strings, because many JSON
//! readers round 64-bit numbers.

use std::borrow::Cow;
use std::time::Duration;

use serde::Serialize;

use crate::ring::{Member, Ring, Span, State};

#[derive(Serialize)]
pub(crate) struct Replica<'a> {
    name: &'a str,
    address: Option<&'a str>,
    zone: &'a str,
    state: State,
}

impl<'a> From<&'a Member> for Replica<'a> {
    fn from(member: &'a Member) -> Self {
        Self {
            name: &member.name,
            address: member.address.as_deref(),
            zone: &member.zone,
            state: member.state,
        }
    }
}

/// Where one key lives.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Lookup<'a> {
    revision: u64,
    epoch: Option<u64>,
    /// For how long a newer ring may have been published.
    stale_seconds: f64,
    key: Cow<'a, str>,
    position: String,
    quorum: usize,
    replicas: Vec<Replica<'a>>,
    write_quorum: usize,
    write_replicas: Vec<Replica<'a>>,
}

impl<'a> Lookup<'a> {
    pub(crate) fn of(ring: &'a Ring, key: &'a [u8], age: Duration) -> Self {
        let position = ring.position(key);
        let replicas = ring.at(position);
        Self {
            revision: ring.revision(),
            epoch: ring.epoch(),
            stale_seconds: age.as_millis() as f64 / 1000.0,
            key: String::from_utf8_lossy(key),
            position: ring.token(position).to_string(),
            quorum: replicas.quorum(),
            replicas: replicas.iter().map(Replica::from).collect(),
            write_quorum: replicas.write_quorum(),
            write_replicas: replicas.writers().map(Replica::from).collect(),
        }
    }
}

/// A stretch of positions, both ends included.
#[derive(Serialize)]
pub(crate) struct Positions {
    first: String,
    last: String,
}

impl Positions {
    pub(crate) fn of(ring: &Ring, first: u64, last: u64) -> Self {
        Self {
            first: ring.token(first).to_string(),
            last: ring.token(last).to_string(),
        }
    }
}

#[derive(Serialize)]
pub(crate) struct Range<'a> {
    #[serde(flatten)]
    positions: Positions,
    replicas: Vec<&'a str>,
    /// The owners that do not hold it.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    missing: Vec<&'a str>,
}

#[derive(Serialize)]
pub(crate) struct Ranges<'a> {
    revision: u64,
    ranges: Vec<Range<'a>>,
}

impl<'a> Range<'a> {
    pub(crate) fn of(ring: &'a Ring, span: Span) -> Self {
        let (replicas, missing) = holders_and_missing(ring, span);
        Self {
            positions: Positions::of(ring, span.first, span.last),
            replicas,
            missing,
        }
    }
}

impl<'a> Ranges<'a> {
    pub(crate) fn of(ring: &'a Ring, spans: impl Iterator<Item = Span<'a>>) -> Self {
        Self {
            revision: ring.revision(),
            ranges: spans.map(|span| Range::of(ring, span)).collect(),
        }
    }
}

/// The names of the owners that hold a range, and of those that do not.
pub(crate) fn holders_and_missing<'a>(ring: &'a Ring, span: Span) -> (Vec<&'a str>, Vec<&'a str>) {
    let (holders, mut names) = (ring.at(span.first), (Vec::new(), Vec::new()));
    for id in span.replicas {
        let list = if holders.ids().contains(id) {
            &mut names.0
        } else {
            &mut names.1
        };
        list.push(ring.member(*id).name.as_str());
    }
    names
}

/// Why a ring's ranges cannot be listed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum NoRanges {
    #[error("Jump and Rendezvous rings have no ranges; look keys up instead")]
    Algorithm,
    #[error("the ring has no member {0:?}")]
    Member(String),
}

/// All of a ring's ranges, or those that one member owns.
pub(crate) fn spans_of<'a>(
    ring: &'a Ring,
    member: Option<&str>,
) -> Result<impl Iterator<Item = Span<'a>> + use<'a>, NoRanges> {
    let holder = member
        .map(|name| {
            ring.id_of(name)
                .ok_or_else(|| NoRanges::Member(name.into()))
        })
        .transpose()?;
    let spans = ring.spans().ok_or(NoRanges::Algorithm)?;
    Ok(spans.filter(move |span| holder.is_none_or(|id| span.replicas.contains(&id))))
}
