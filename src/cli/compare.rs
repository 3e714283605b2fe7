use std::collections::BTreeSet;
use std::hint::black_box;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::output::{Output, table};
use crate::api::percent;
use crate::placement::change::{self, Tally};
use crate::placement::{self, Request};
use crate::report::Report;
use crate::ring::{
    Algorithm, Change, Dialect, Document, MAX_MEMBERS, MAX_REPLICAS, Member, MemberId, Ring, Row,
    Scheme,
};

const TIMED_FOR: Duration = Duration::from_millis(40);

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// The number of members
    #[arg(long, default_value_t = 12, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=MAX_MEMBERS as i64))]
    members: u16,
    /// The number of zones that they are dealt over
    #[arg(long, default_value_t = 3, value_name = "Z", value_parser = clap::value_parser!(u16).range(1..))]
    zones: u16,
    /// How many members hold each key
    #[arg(long, default_value_t = 3, value_name = "R", value_parser = clap::value_parser!(u8).range(1..=MAX_REPLICAS as i64))]
    replication_factor: u8,
    /// As in a HashRing's spec
    #[arg(long, default_value_t = Scheme::DEFAULT_VNODES, value_parser = clap::value_parser!(u32).range(1..=65_536))]
    vnodes: u32,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Comparison {
    algorithm: String,
    imbalance: f64,
    primary_imbalance: f64,
    /// What the last member's joining moves.
    copies_moved: f64,
    least_copies: f64,
    primaries_moved: f64,
    lookup_nanoseconds: f64,
}

impl Comparison {
    fn new<T>(
        algorithm: String,
        report: &Report,
        change: &Change,
        lookup: impl Fn(&[u8]) -> T,
    ) -> Self {
        let keys: Vec<String> = change::sample_keys(1024).collect();
        let (started, mut lookups) = (Instant::now(), 0);
        while started.elapsed() < TIMED_FOR {
            for key in &keys {
                black_box(lookup(black_box(key.as_bytes())));
            }
            lookups += keys.len();
        }
        Self {
            algorithm,
            imbalance: report.imbalance,
            primary_imbalance: report.primary_imbalance,
            copies_moved: change.copies_moved,
            least_copies: change.least_copies,
            primaries_moved: change.primaries_moved,
            lookup_nanoseconds: started.elapsed().as_secs_f64() * 1e9 / lookups as f64,
        }
    }
}

pub(super) fn run(options: &Options) -> anyhow::Result<()> {
    use Algorithm::*;
    let ketama = [
        Dialect::Libketama,
        Dialect::Twemproxy,
        Dialect::Spymemcached,
        Dialect::Nginx,
    ]
    .map(|dialect| Scheme::new(Ketama, dialect));
    let [balanced, slots, classic, jump, rendezvous] =
        [Balanced, RedisSlots, Classic, Jump, Rendezvous]
            .map(|algorithm| Scheme::new(algorithm, Dialect::default()));

    let mut rows = Vec::new();
    for scheme in [balanced.clone(), slots, classic]
        .into_iter()
        .chain(ketama)
        .chain([jump, rendezvous])
    {
        let name = scheme
            .dialect
            .map_or(format!("{:?}", scheme.algorithm), |dialect| {
                format!("Ketama {dialect:?}")
            });
        let [ring, changed] = options.rings(scheme)?;
        let change = changed.document().last_change.clone().unwrap_or_default();
        rows.push(Comparison::new(name, &Report::of(&ring), &change, |key| {
            ring.lookup(key).primary()
        }));
    }
    rows.push(modulo(&options.rings(balanced)?));
    options.output.show(&rows, |rows| options.text(rows))
}

/// The primary is the hash modulo the number of members, and the replicas follow it in the list.
fn modulo(rings: &[Ring; 2]) -> Comparison {
    let replicas = |ring: &Ring, hash: u64| -> Row {
        let count = ring.members().len() as u64;
        let ranks = 0..ring.document().scheme.replicas_among(count as usize) as u64;
        ranks
            .map(|rank| ((hash % count + rank) % count) as MemberId)
            .collect()
    };
    // The pair of remainders repeats with this period, so one period is exact.
    let [ring, changed] = rings;
    let period = (ring.members().len() * changed.members().len()) as u64;
    let mut tally = Tally::new(ring.members(), changed.members());
    (0..period).for_each(|hash| {
        tally.add(
            &replicas(ring, hash),
            &replicas(changed, hash),
            1.0 / period as f64,
        )
    });
    let count = ring.members().len();
    let pieces = (0..count as u64).map(|hash| (replicas(ring, hash).to_vec(), 1.0 / count as f64));
    let lookup = |key: &[u8]| ring.position(key) % black_box(count as u64);
    Comparison::new(
        "hash % N".into(),
        &Report::from_pieces(ring, Some(pieces)),
        &tally.change(),
        lookup,
    )
}

impl Options {
    /// At the member limit there is no room for a join, so a leave is shown instead.
    fn changed_size(&self) -> usize {
        let size = usize::from(self.members);
        if size < MAX_MEMBERS {
            size + 1
        } else {
            size - 1
        }
    }

    fn rings(&self, scheme: Scheme) -> anyhow::Result<[Ring; 2]> {
        let scheme = Scheme {
            replication_factor: self.replication_factor,
            vnodes: self.vnodes,
            ..scheme
        };
        let settle = |size: usize, previous: &Ring| {
            let member = |index| {
                Member::new(
                    format!("member-{index}"),
                    format!("zone-{}", index % usize::from(self.zones)),
                )
            };
            let members: Vec<Member> = (0..size).map(member).collect();
            placement::settle(
                Request {
                    scheme: &scheme,
                    members: &members,
                    drained: &BTreeSet::new(),
                    strict_level: 0,
                },
                previous,
            )
        };
        let ring = settle(
            self.members.into(),
            &Ring::new(Document::empty("compare", scheme.clone()))?,
        )?;
        let changed = settle(self.changed_size(), &ring)?;
        Ok([ring, changed])
    }

    fn text(&self, rows: &[Comparison]) -> String {
        let row = |row: &Comparison| {
            let shares = [
                row.imbalance,
                row.primary_imbalance,
                row.copies_moved,
                row.least_copies,
                row.primaries_moved,
            ]
            .map(percent);
            let [imbalance, primary_imbalance, moved, least, primaries] = shares;
            [
                row.algorithm.clone(),
                imbalance,
                primary_imbalance,
                moved,
                least,
                primaries,
                format!("{:.0} ns", row.lookup_nanoseconds),
            ]
        };
        let header = [
            "ALGORITHM",
            "IMBALANCE",
            "OF PRIMARIES",
            "COPIES MOVED",
            "LEAST",
            "PRIMARIES MOVED",
            "LOOKUP",
        ];
        format!(
            "{} members in {} zones, {} replicas. Movement is for going to {} members.\n\n{}\n\
             Imbalance is the fullest member's load above even. Rendezvous shows its expected load.\n\
             Jump and hash % N take the next members in the list as replicas; hash % N ignores zones.\n",
            self.members,
            self.zones,
            self.replication_factor,
            self.changed_size(),
            table(header, rows.iter().map(row)),
        )
    }
}
