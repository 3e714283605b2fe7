//! How many ranges a ring has, within what a ConfigMap holds.

use super::{PlanError, Request};
use crate::ring::{Algorithm, Document, MAX_MEMBERS, Member, Scheme, Table};

pub(crate) const CONFIG_MAP_BYTES: usize = 1 << 20;
pub(super) const PUBLISHED_FLOWS: usize = 24;

/// Growth stops where the table would take half the ConfigMap at the member limit, so that a ring
/// never has to give ranges up merely because it grew.
const TABLE_BYTES: usize = CONFIG_MAP_BYTES / 2;
const MOST_RANGES: usize = 1 << 16;
/// The settings, the last change, and a small handoff.
const RESERVED_BYTES: usize = 40 << 10;
const TRANSFER_BYTES: usize = "[65535,null,1999],0".len();
const STORAGE_BYTES: usize = r#","storage":""[1999,[[4294967295,4294967295]]],"#.len() + 32;

/// The number of ranges, for the algorithms that have a table.
pub(super) fn ranges(request: Request, previous: &Document) -> Result<Option<usize>, PlanError> {
    let (scheme, count) = (request.scheme, request.roster().count());
    let room = room(
        request
            .members
            .iter()
            .filter(|member| !member.leaving || request.drained.contains(&member.name)),
        previous.pods,
    );
    let room = room.ok_or(PlanError::TooLarge)?;
    let fits = |ranges| Table::packed_size(ranges, scheme.replicas_among(count), count) <= room;
    let (most, fewest) = match scheme.algorithm {
        Algorithm::RedisSlots => (Scheme::REDIS_SLOTS, Scheme::REDIS_SLOTS),
        Algorithm::Balanced => {
            let lasting = |&ranges: &usize| {
                Table::packed_size(ranges, scheme.replication_factor.into(), MAX_MEMBERS)
                    <= TABLE_BYTES
            };
            let wanted = (count * scheme.vnodes as usize)
                .next_power_of_two()
                .clamp(2, MOST_RANGES);
            let grown = halves(wanted).find(lasting).unwrap_or(wanted);
            (
                grown.max(previous.table.as_ref().map_or(0, Table::ranges)),
                count.max(2),
            )
        }
        _ => return Ok(None),
    };
    // Halving moves keys, so it is the last resort of a ring that would not fit otherwise.
    let ranges = halves(most)
        .take_while(|&ranges| ranges >= fewest)
        .find(|&ranges| fits(ranges));
    ranges.map(Some).ok_or(PlanError::TooLarge)
}

/// How many transfers a handoff can publish beside this ring.
pub(crate) fn most_transfers(document: &Document) -> usize {
    let table = document.table.as_ref();
    let used = table.map_or(0, |table| {
        Table::packed_size(table.ranges(), table.width(), document.members.len())
    });
    // A bit for each missing copy, and each member's storage, in the ring and in the notes.
    let holding = table.map_or(0, |table| {
        Table::packed_size(table.ranges(), table.width() + 1, 1)
            + document.members.len() * STORAGE_BYTES
    });
    let spare = room(document.members.iter(), document.pods)
        .unwrap_or(0)
        .saturating_sub(used + holding);
    (spare + RESERVED_BYTES / 2) / TRANSFER_BYTES
}

fn halves(ranges: usize) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(ranges), |&ranges| (ranges > 2).then_some(ranges / 2))
}

/// The bytes left for the table, however the members' health and addresses change.
fn room<'a>(members: impl Iterator<Item = &'a Member>, pods: bool) -> Option<usize> {
    const FRAME: usize =
        r#"{"name":"","address":"","zone":"","weight":1234.5,"state":"Down"},"#.len();
    // The longest address, and the operator's own note of the pod's workload and when it went down.
    const POD: usize = "[0000:0000:0000:0000:0000:0000:0000:0000]:65535".len()
        + r#"1999,"1999":1800000000000,"#.len();
    let bytes = |member: &Member| {
        let address = if pods {
            POD
        } else {
            member.address.as_ref().map_or(0, String::len)
        };
        let domains = member
            .domains
            .iter()
            .flatten()
            .map(|domain| domain.len() + r#""","#.len());
        let domains = member
            .domains
            .as_ref()
            .map_or(0, |_| r#","domains":[]"#.len() + domains.sum::<usize>());
        FRAME + member.name.len() + member.zone.len() + address + domains
    };
    CONFIG_MAP_BYTES.checked_sub(RESERVED_BYTES + members.map(bytes).sum::<usize>())
}
