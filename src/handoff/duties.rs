//! What the protocol asks of one member.

use crate::ring::{MemberId, Phase, Ring, Row, Span, majority};

#[derive(Debug, Default)]
pub(crate) struct Duties {
    pub fetch: Vec<Fetch>,
    /// The first and last positions of what no router can read from the member any more.
    pub release: Vec<(u64, u64)>,
}

#[derive(Debug)]
pub(crate) struct Fetch {
    pub first: u64,
    pub last: u64,
    /// A copy from the giver alone is complete.
    pub from: Option<MemberId>,
    /// So is the merge of copies from `quorum` of these.
    pub sources: Row,
    pub quorum: usize,
}

impl Duties {
    pub(crate) fn of(ring: &Ring, me: MemberId) -> Self {
        let document = ring.document();
        let phase = document.handoff.as_ref().map(|handoff| handoff.phase);
        let mut duties = Self::default();
        for (range, Span { first, last, .. }) in ring.spans().into_iter().flatten().enumerate() {
            let replicas = ring.at(first);
            let transfer = (document.transfer_of(range))
                .filter(|&it| phase == Some(Phase::Copying) && document.fetches(it, me));
            if let Some(transfer) = transfer {
                let sources = document.holders(range);
                duties.fetch.push(Fetch {
                    first,
                    last,
                    from: transfer.from.filter(|id| sources.contains(id)),
                    quorum: majority(document.owners(range).len()).min(sources.len().max(1)),
                    sources,
                });
            // What is left of a range that has no holder may be all that there is.
            } else if !replicas.ids().is_empty() && replicas.parties().all(|id| id != me) {
                match duties.release.last_mut() {
                    Some((_, end)) if *end + 1 == first => *end = last,
                    _ => duties.release.push((first, last)),
                }
            }
        }
        duties
    }
}
