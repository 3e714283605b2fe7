//! Rows of replicas, and their packed form.

use std::ops::{Deref, DerefMut};

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde::{Deserialize, Serialize, Serializer};

use super::error::require;
use super::{Error, MAX_REPLICAS, MemberId};

/// One range's replicas, the primary first, held without an allocation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Row {
    ids: [MemberId; MAX_REPLICAS],
    len: u8,
}

impl Row {
    pub(crate) fn push(&mut self, id: MemberId) {
        self.ids[usize::from(self.len)] = id;
        self.len += 1;
    }
}

impl Deref for Row {
    type Target = [MemberId];

    #[inline]
    fn deref(&self) -> &[MemberId] {
        &self.ids[..self.len.into()]
    }
}

impl DerefMut for Row {
    fn deref_mut(&mut self) -> &mut [MemberId] {
        &mut self.ids[..self.len.into()]
    }
}

impl FromIterator<MemberId> for Row {
    fn from_iter<I: IntoIterator<Item = MemberId>>(ids: I) -> Self {
        let mut row = Self::default();
        ids.into_iter().for_each(|id| row.push(id));
        row
    }
}

/// A row of replicas for each range. Rows differ in length only while the replication factor is
/// being changed in steps.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Packed")]
pub(crate) struct Table {
    /// Each row is its length and then `width` cells, so that a lookup reads one place.
    cells: Vec<MemberId>,
    width: usize,
}

impl Table {
    pub(crate) const MAX_RANGES: usize = 1 << 20;

    /// A table of empty rows.
    pub(crate) fn new(ranges: usize, width: usize) -> Self {
        Self {
            cells: vec![0; ranges * (width + 1)],
            width,
        }
    }

    pub(crate) fn ranges(&self) -> usize {
        self.cells.len() / (self.width + 1)
    }

    /// The length of the longest row that it can hold.
    pub(crate) fn width(&self) -> usize {
        self.width
    }

    #[inline]
    pub(crate) fn row(&self, range: usize) -> &[MemberId] {
        let start = range * (self.width + 1);
        &self.cells[start + 1..][..self.cells[start].into()]
    }

    pub(crate) fn row_mut(&mut self, range: usize) -> &mut [MemberId] {
        let start = range * (self.width + 1);
        let len = self.cells[start].into();
        &mut self.cells[start + 1..][..len]
    }

    pub(crate) fn set_row(&mut self, range: usize, row: &[MemberId]) {
        let cells = &mut self.cells[range * (self.width + 1)..][..=self.width];
        cells[0] = row.len() as MemberId;
        cells[1..=row.len()].copy_from_slice(row);
        cells[1 + row.len()..].fill(0);
    }

    pub(crate) fn rows(&self) -> impl ExactSizeIterator<Item = &[MemberId]> + Clone {
        self.cells
            .chunks_exact(self.width + 1)
            .map(|cells| &cells[1..=cells[0].into()])
    }

    /// The same ownership in `ranges` ranges, a power-of-two multiple of what it has, with rows of
    /// up to `width`. Members get new ids, and those that get none are dropped.
    pub(crate) fn recast(
        &self,
        ranges: usize,
        width: usize,
        new_id: impl Fn(MemberId) -> Option<MemberId>,
    ) -> Self {
        let mut table = Self::new(ranges, width);
        let splits = (ranges / self.ranges()).ilog2();
        for (range, cells) in table.cells.chunks_exact_mut(width + 1).enumerate() {
            for id in self
                .row(range >> splits)
                .iter()
                .filter_map(|&id| new_id(id))
            {
                cells[0] += 1;
                cells[usize::from(cells[0])] = id;
            }
        }
        table
    }

    /// The bytes that a table of this shape takes in `ring.json`.
    pub(crate) fn packed_size(ranges: usize, width: usize, members: usize) -> usize {
        (ranges * width * bits_for(members) as usize).div_ceil(6)
    }

    /// Every cell as stored: a member's id plus one, or zero where a row is short.
    pub(super) fn stored_cells(&self) -> impl Iterator<Item = u16> {
        let cell = |row: &[MemberId], slot: usize| row.get(slot).map_or(0, |id| id + 1);
        self.rows()
            .flat_map(move |row| (0..self.width).map(move |slot| cell(row, slot)))
    }

    pub(super) fn check(&self, members: usize) -> Result<(), Error> {
        for (range, row) in self.rows().enumerate() {
            require!(!row.is_empty(), "table: range {range} has no replica");
            for (slot, &id) in row.iter().enumerate() {
                require!(
                    usize::from(id) < members,
                    "table: range {range} names member {id} of {members}"
                );
                require!(
                    !row[..slot].contains(&id),
                    "table: range {range} names member {id} twice"
                );
            }
        }
        Ok(())
    }
}

fn bits_for(highest: usize) -> u32 {
    highest.max(1).ilog2() + 1
}

/// Cells of `bits` bits each, lowest bit first, in base64.
#[derive(Serialize, Deserialize)]
struct Packed {
    ranges: usize,
    replicas: usize,
    bits: u32,
    data: String,
}

impl Serialize for Table {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let highest = self
            .rows()
            .flatten()
            .max()
            .map_or(0, |&id| usize::from(id) + 1);
        let bits = bits_for(highest);
        let mut bytes = Vec::with_capacity(self.cells.len() * 2);
        let (mut buffer, mut buffered) = (0_u64, 0);
        self.stored_cells().for_each(|cell| {
            buffer |= u64::from(cell) << buffered;
            buffered += bits;
            if buffered >= 32 {
                bytes.extend_from_slice(&(buffer as u32).to_le_bytes());
                (buffer, buffered) = (buffer >> 32, buffered - 32);
            }
        });
        bytes.extend_from_slice(&buffer.to_le_bytes()[..buffered.div_ceil(8) as usize]);
        let data = BASE64.encode(bytes);
        Packed {
            ranges: self.ranges(),
            replicas: self.width,
            bits,
            data,
        }
        .serialize(serializer)
    }
}

impl TryFrom<Packed> for Table {
    type Error = Error;

    fn try_from(
        Packed {
            ranges,
            replicas,
            bits,
            data,
        }: Packed,
    ) -> Result<Self, Error> {
        require!(
            ranges.is_power_of_two() && (2..=Self::MAX_RANGES).contains(&ranges),
            "table.ranges: must be a power of two from 2 to {}",
            Self::MAX_RANGES
        );
        require!(
            (1..=MAX_REPLICAS).contains(&replicas),
            "table.replicas: must be from 1 to {MAX_REPLICAS}"
        );
        require!((1..=16).contains(&bits), "table.bits: must be from 1 to 16");
        let mut bytes = BASE64
            .decode(data)
            .map_err(|cause| Error::invalid(format!("table.data: {cause}")))?;
        let expected = (ranges * replicas * bits as usize).div_ceil(8);
        require!(
            bytes.len() == expected,
            "table.data: has {} bytes, not {expected}",
            bytes.len()
        );

        bytes.extend([0; 2]);
        let cell = |index: usize| {
            let bit = index * bits as usize;
            let window = &bytes[bit / 8..][..3];
            let window = u32::from_le_bytes([window[0], window[1], window[2], 0]);
            (window >> (bit % 8) & ((1 << bits) - 1)) as u16
        };
        let mut table = Self::new(ranges, replicas);
        for (range, cells) in table.cells.chunks_exact_mut(replicas + 1).enumerate() {
            for slot in 0..replicas {
                if let Some(id) = cell(range * replicas + slot).checked_sub(1) {
                    require!(
                        usize::from(cells[0]) == slot,
                        "table.data: range {range} has a gap"
                    );
                    cells[0] += 1;
                    cells[slot + 1] = id;
                }
            }
        }
        Ok(table)
    }
}
