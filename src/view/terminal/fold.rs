//! Choosing the rows worth showing when there is no room for all.

use std::cmp::{Ordering, Reverse};
use std::collections::HashSet;

use crate::report::{MemberShare, ZoneShare};

/// More rows than this add nothing to a table that is incomplete anyway.
const FOLDED_ROWS: usize = 24;
/// A zone's own row, and the one that sums up the members that are not listed.
const ROWS_PER_ZONE: usize = 2;

pub(super) struct Folded<'a> {
    pub zones: Vec<FoldedZone<'a>>,
    pub other_zones: Vec<&'a ZoneShare>,
}

pub(super) struct FoldedZone<'a> {
    /// Its place among all the zones.
    pub index: usize,
    pub zone: &'a ZoneShare,
    pub listed: Vec<&'a MemberShare>,
    pub others: Vec<&'a MemberShare>,
}

pub(super) fn fits(zones: &[ZoneShare], rows: usize) -> bool {
    let needed = zones.iter().map(|zone| 1 + zone.members.len());
    needed.sum::<usize>() <= rows
}

/// Members that are down come first, then leavers, then those furthest from their fair share.
/// Zones take turns, so that an outage in one does not hide a single failure in another.
pub(super) fn fold(zones: &[ZoneShare], rows: usize) -> Folded<'_> {
    let (shown_zones, listed_members) = if fits(zones, rows) {
        (zones.len(), usize::MAX)
    } else {
        let rows = rows.min(FOLDED_ROWS);
        let all_zones = zones.len() * ROWS_PER_ZONE <= rows;
        let rows = rows.saturating_sub(usize::from(!all_zones));
        let shown = if all_zones {
            zones.len()
        } else {
            rows / (ROWS_PER_ZONE + 1)
        };
        (shown, rows - shown * ROWS_PER_ZONE)
    };

    let mut ranked: Vec<(usize, &ZoneShare)> = zones.iter().enumerate().collect();
    ranked.sort_by(
        |(_, left), (_, right)| match (most_notable(left), most_notable(right)) {
            (Some(left), Some(right)) => by_interest(left, right),
            _ => Ordering::Equal,
        },
    );
    let other_zones = ranked.split_off(shown_zones);
    ranked.sort_by_key(|&(index, _)| index);

    let mut queue = Vec::new();
    for &(index, zone) in &ranked {
        let mut members: Vec<(usize, &MemberShare)> = zone.members.iter().enumerate().collect();
        members.sort_by(|(_, left), (_, right)| by_interest(left, right));
        let turns = members.into_iter().enumerate();
        queue.extend(turns.map(|(turn, (at, member))| (Reverse(urgency(member)), turn, index, at)));
    }
    queue.sort_unstable();
    queue.truncate(listed_members);
    let chosen: HashSet<(usize, usize)> =
        queue.iter().map(|&(_, _, index, at)| (index, at)).collect();

    let split = |(index, zone): (usize, &ZoneShare)| {
        let is_listed = |at| chosen.contains(&(index, at));
        let hidden = (0..zone.members.len()).filter(|&at| !is_listed(at)).count();
        let (mut listed, mut others) = (Vec::new(), Vec::new());
        for (at, member) in zones[index].members.iter().enumerate() {
            // One member takes no more room than the row that would sum it up.
            if is_listed(at) || hidden == 1 {
                listed.push(member);
            } else {
                others.push(member);
            }
        }
        FoldedZone {
            index,
            zone: &zones[index],
            listed,
            others,
        }
    };
    Folded {
        zones: ranked.into_iter().map(split).collect(),
        other_zones: other_zones.into_iter().map(|(_, zone)| zone).collect(),
    }
}

fn most_notable(zone: &ZoneShare) -> Option<&MemberShare> {
    zone.members
        .iter()
        .min_by(|left, right| by_interest(left, right))
}

fn urgency(member: &MemberShare) -> (bool, bool) {
    (!member.is_up(), member.leaving)
}

fn by_interest(left: &MemberShare, right: &MemberShare) -> Ordering {
    // Those that are down stay in order of name, which is how one looks for them.
    let distance = |member: &MemberShare| match member.is_up() {
        true => (member.holds - member.fair_share).abs(),
        false => 0.0,
    };
    (urgency(right).cmp(&urgency(left))).then(distance(right).total_cmp(&distance(left)))
}
