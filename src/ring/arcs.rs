//! The arcs between a circle's points, laid out so that a lookup misses the cache about once.

use std::hint::select_unpredictable;

use super::{MemberId, Table};

/// An arc's last position takes this many cells.
const END: usize = 4;
const CACHED_BITS: u32 = 15;

#[derive(Debug)]
pub(super) struct Arcs {
    /// For each arc in order: its last position, and then its replicas. The final arc ends at `u64::MAX`.
    cells: Vec<u16>,
    stride: usize,
    /// The first arc that reaches into each equal slice of the positions.
    slices: Vec<u32>,
    shift: u32,
}

impl Arcs {
    /// From ascending `ends`, with a full row of `replicas` for each.
    pub(super) fn new(ends: &[u64], replicas: &Table) -> Self {
        // While the index is small enough to stay in the cache, most slices get a single arc and
        // need no search. Past that, a slice has about two.
        let arcs = ends.len().ilog2();
        let bits = (arcs + 4).min(CACHED_BITS).max(arcs.saturating_sub(1));
        let (shift, stride) = (64 - bits, END + replicas.width());
        let mut slices = Vec::with_capacity((1 << bits) + 1);
        let mut cells = Vec::with_capacity(ends.len() * stride);
        for ((arc, &end), row) in (0..).zip(ends).zip(replicas.rows()) {
            slices.resize((end >> shift) as usize + 1, arc);
            cells.extend([0, 16, 32, 48].map(|shift| (end >> shift) as u16));
            cells.extend_from_slice(row);
        }
        slices.push(ends.len() as u32 - 1);
        Self {
            cells,
            stride,
            slices,
            shift,
        }
    }

    #[inline]
    pub(super) fn replicas(&self, position: u64) -> &[MemberId] {
        let slice = (position >> self.shift) as usize;
        let (mut first, last) = (self.slices[slice] as usize, self.slices[slice + 1] as usize);
        // A bisection, since a poor hash can crowd a slice.
        let mut candidates = last - first + 1;
        while candidates > 1 {
            let half = candidates / 2;
            let is_later = end_of(self.arc(first + half - 1)) < position;
            first = select_unpredictable(is_later, first + half, first);
            candidates -= half;
        }
        &self.arc(first)[END..]
    }

    /// Each arc's last position and replicas.
    pub(super) fn iter(&self) -> impl Iterator<Item = (u64, &[MemberId])> {
        self.cells
            .chunks_exact(self.stride)
            .map(|arc| (end_of(arc), &arc[END..]))
    }

    #[inline]
    fn arc(&self, index: usize) -> &[u16] {
        &self.cells[index * self.stride..][..self.stride]
    }
}

#[inline]
fn end_of(arc: &[u16]) -> u64 {
    arc[..END]
        .iter()
        .rev()
        .fold(0, |end, &cell| end << 16 | u64::from(cell))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_index_agrees_with_a_binary_search_at_every_edge() {
        let mut random = fastrand::Rng::with_seed(2);
        for size in [0, 1, 2, 7, 500] {
            let mut ends: Vec<u64> = (0..size)
                .map(|_| random.u64(..) >> random.u32(..8))
                .collect();
            ends.push(u64::MAX);
            ends.sort_unstable();
            let mut numbered = Table::new(ends.len(), 1);
            (0..ends.len()).for_each(|arc| numbered.set_row(arc, &[arc as MemberId]));
            let arcs = Arcs::new(&ends, &numbered);
            for position in ends
                .iter()
                .flat_map(|end| [end - 1, *end, end.wrapping_add(1)])
            {
                let expected = ends.partition_point(|&end| end < position);
                assert_eq!(arcs.replicas(position), [expected as MemberId]);
            }
        }
    }
}
