//! Circles of hashed points: Classic, and Ketama in its dialects.

use std::fmt::Write;

use super::arcs::Arcs;
use super::error::require;
use super::hash::{Hasher, md5_words};
use super::{Algorithm, Dialect, Error, Member, MemberId, Scheme, spread};

pub(crate) const MAX_POINTS: usize = 1 << 22;

/// How many points such a ring has to hash.
pub(crate) fn points_in(scheme: &Scheme, members: &[Member]) -> usize {
    match scheme.algorithm {
        Algorithm::Classic | Algorithm::Ketama => {
            (point_counts(scheme, members).into_iter()).fold(0, usize::saturating_add)
        }
        _ => 0,
    }
}

/// The arcs of a Classic or Ketama ring that has members, and the replicas of each.
pub(super) fn build(scheme: &Scheme, members: &[Member]) -> Result<Arcs, Error> {
    let (counts, total) = (point_counts(scheme, members), points_in(scheme, members));
    require!(
        (1..=MAX_POINTS).contains(&total),
        "the ring would have {total} points, and the limit is {MAX_POINTS}; lower vnodes or the weights"
    );

    let mut points: Vec<(u64, MemberId)> = Vec::with_capacity(total + 1);
    for ((id, member), count) in (0..).zip(members).zip(counts) {
        // A ketama point owns its own position. A Classic point does not, as with Python's `bisect`.
        let ketama = |point: u32| (u64::from(point) << 32 | u64::from(u32::MAX), id);
        let classic = |point: u64| (point.wrapping_sub(1), id);
        match scheme.dialect {
            None => points.extend(
                classic_points(scheme, &member.name)
                    .take(count)
                    .map(classic),
            ),
            Some(Dialect::Nginx) => {
                points.extend(nginx_points(&member.name).take(count).map(ketama))
            }
            Some(_) => points.extend(md5_points(&member.name).take(count).map(ketama)),
        }
    }
    // Of two members on one point the later one keeps it, as when a map is filled in order.
    points.sort_unstable_by_key(|&(end, id)| (end, std::cmp::Reverse(id)));
    points.dedup_by_key(|&mut (end, _)| end);
    if points.last().is_some_and(|&(end, _)| end < u64::MAX) {
        points.push((u64::MAX, points[0].1));
    }

    let (ends, owners): (Vec<u64>, Vec<MemberId>) = points.into_iter().unzip();
    let table = spread::walk(members, &owners, scheme.replication_factor.into());
    Ok(Arcs::new(&ends, &table))
}

/// Each dialect's arithmetic is kept to the last rounding: at some sizes it yields 39 digests, not 40.
fn point_counts(scheme: &Scheme, members: &[Member]) -> Vec<usize> {
    let total_weight = members.iter().map(|member| member.weight).sum::<f64>() as f32;
    let size = members.len() as f32;
    let unweighted = members.iter().all(|member| member.weight == 1.0);
    let count = |member: &Member| {
        let share = member.weight as f32 / total_weight;
        let scaled = |points: u32| ((f64::from(points) * member.weight + 1e-9) as usize).max(1);
        match scheme.dialect {
            None => scaled(scheme.vnodes),
            Some(Dialect::Nginx) => scaled(160),
            Some(Dialect::Libketama) => {
                4 * ((f64::from(share) * 40.0 * f64::from(size)) as f32) as usize
            }
            Some(Dialect::Spymemcached) if unweighted => 160,
            Some(Dialect::Spymemcached | Dialect::Twemproxy) => {
                4 * (share * 160.0 / 4.0 * size) as usize
            }
        }
    };
    members.iter().map(count).collect()
}

fn classic_points(scheme: &Scheme, name: &str) -> impl Iterator<Item = u64> {
    let hasher = Hasher::of(scheme);
    // Split first, so that a name which contains "{index}" stays as it is.
    let template = scheme.label.as_deref().unwrap_or(Scheme::DEFAULT_LABEL);
    let parts: Vec<String> = template
        .split("{index}")
        .map(|part| part.replace("{member}", name))
        .collect();
    let mut label = String::new();
    (0_u32..).map(move |index| {
        label.clone_from(&parts[0]);
        for part in &parts[1..] {
            let _ = write!(label, "{index}{part}");
        }
        hasher.hash(label.as_bytes())
    })
}

fn md5_points(name: &str) -> impl Iterator<Item = u32> {
    (0_u32..).flat_map(move |index| md5_words(format!("{name}-{index}").as_bytes()))
}

/// nginx chains CRC-32 over the host, a zero byte, the port and the previous point.
fn nginx_points(server: &str) -> impl Iterator<Item = u32> {
    let is_port = |(_, port): &(&str, &str)| port.bytes().all(|byte| byte.is_ascii_digit());
    let (host, port) = match server.split_at_checked(5) {
        Some((scheme, path)) if scheme.eq_ignore_ascii_case("unix:") => (path, ""),
        _ => server
            .rsplit_once(':')
            .filter(is_port)
            .unwrap_or((server, "")),
    };
    let mut base = crc32fast::Hasher::new();
    base.update(format!("{host}\0{port}").as_bytes());
    let next = move |previous: &u32| {
        let mut crc = base.clone();
        crc.update(&previous.to_le_bytes());
        Some(crc.finalize())
    };
    std::iter::successors(Some(0), next).skip(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sizes_with_39_digests(dialect: Dialect) -> Vec<usize> {
        let scheme = Scheme::new(Algorithm::Ketama, dialect);
        let short =
            |&size: &usize| point_counts(&scheme, &vec![Member::new("m", ""); size])[0] == 156;
        (1..=128).filter(short).collect()
    }

    #[test]
    fn each_dialect_rounds_its_digest_count_in_its_own_way() {
        assert_eq!(sizes_with_39_digests(Dialect::Libketama), [61, 122]);
        assert_eq!(
            sizes_with_39_digests(Dialect::Twemproxy),
            [25, 47, 50, 55, 61, 71, 94, 100, 107, 109, 110, 115, 122]
        );
        assert_eq!(sizes_with_39_digests(Dialect::Spymemcached), [0_usize; 0]);
    }
}
