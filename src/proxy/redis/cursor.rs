//! `SCAN`, over one member after another.
//!
//! A client's cursor holds a server's cursor, that server's place in the ring, and a mark of the
//! ring. It stays below 2^53, since some clients keep it in a float.

use std::hash::{DefaultHasher, Hash, Hasher};

use super::encode;
use super::parse::Command;
use super::scan::{contents, elements, text};
use crate::proxy::cache::framing::decimal;
use crate::ring::{Member, MemberId, Ring};

const FIELD_BITS: u32 = 12;
const FIELD: u64 = (1 << FIELD_BITS) - 1;

fn serves(member: &Member) -> bool {
    member.is_up() && member.address.is_some()
}

/// Of all that decides which member lists a key.
fn mark(ring: &Ring) -> u64 {
    let mut hasher = DefaultHasher::new();
    (ring.revision(), ring.epoch()).hash(&mut hasher);
    ring.members()
        .iter()
        .for_each(|it| serves(it).hash(&mut hasher));
    hasher.finish() & FIELD
}

fn serving_from(ring: &Ring, first: MemberId) -> Option<MemberId> {
    (first..ring.members().len() as MemberId).find(|&id| serves(ring.member(id)))
}

/// The member to ask, and what.
pub(super) fn next(command: &Command, ring: &Ring) -> Result<(MemberId, Vec<u8>), &'static str> {
    const INVALID: &str = "ERR invalid cursor";
    let cursor = decimal(command.argument(1)).ok_or(INVALID)?;
    if cursor != 0 && cursor & FIELD != mark(ring) {
        return Err(
            "ERR invalid cursor: the ring has changed since the scan began; start it again",
        );
    }
    let down = ring.members().iter().filter(|it| !serves(it)).count();
    let replicas = usize::from(ring.document().scheme.replication_factor);
    if down >= replicas.min(ring.members().len()) {
        return Err("ERR too many members are down for a scan to find every key");
    }
    let member = serving_from(ring, (cursor >> FIELD_BITS & FIELD) as MemberId).ok_or(INVALID)?;
    let (mut arguments, own) = (
        Vec::from_iter(command.arguments_from(0)),
        (cursor >> (2 * FIELD_BITS)).to_string(),
    );
    arguments[1] = own.as_bytes();
    Ok((member, encode::command(&arguments)))
}

/// A member's reply with the client's cursor, and only the keys that it would be read for.
pub(super) fn page(reply: &[u8], member: MemberId, ring: &Ring) -> Option<Vec<u8>> {
    let mut parts = elements(contents(reply));
    let own = decimal(text(parts.next()?)?)?;
    let place = if own == 0 {
        serving_from(ring, member + 1)
    } else {
        Some(member)
    };
    let own = own.checked_mul(1 << (2 * FIELD_BITS))?;
    let cursor = place.map_or(0, |place| own | u64::from(place) << FIELD_BITS | mark(ring));
    let is_led = |key: &[u8]| {
        ring.lookup(key)
            .ids()
            .iter()
            .find(|&&id| serves(ring.member(id)))
            == Some(&member)
    };
    let listed = contents(parts.next()?);
    let keys = || elements(listed).filter(|key| text(key).is_some_and(is_led));

    let mut page = b"*2\r\n".to_vec();
    encode::bulk(cursor.to_string().as_bytes(), &mut page);
    encode::header(b'*', keys().count(), &mut page);
    keys().for_each(|key| page.extend_from_slice(key));
    Some(page)
}
