//! The copies that members own but do not hold, and how `ring.json` says so.
//!
//! In memory a row lists a range's owners. In `ring.json` a member that is being refilled is out of
//! the row, with a transfer from `null`, which keeps readers that know nothing of this off it too.

use std::borrow::Cow;
use std::collections::BTreeSet;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde::{Deserialize, Serialize};

use super::error::require;
use super::{Document, Error, MemberId, Missing, Row, Table, Transfer};

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Packed {
    /// If the handoff is a refill: for each transfer, a digit for its member's place in the row.
    #[serde(skip_serializing_if = "String::is_empty")]
    refills: String,
    /// The other missing copies: for each range a bit for each cell, and one for a giver.
    #[serde(skip_serializing_if = "String::is_empty")]
    bits: String,
}

impl Document {
    pub(crate) fn is_missing(&self, range: usize, id: MemberId) -> bool {
        self.missing.contains(&(range as u32, id))
    }

    /// Empty unless the ring has a table.
    pub(crate) fn owners(&self, range: usize) -> &[MemberId] {
        self.table.as_ref().map_or(&[], |table| table.row(range))
    }

    pub(crate) fn holders(&self, range: usize) -> Row {
        let owners = self.owners(range).iter().copied();
        owners.filter(|&id| !self.is_missing(range, id)).collect()
    }

    /// The members that lack a range that they own, or are giving up.
    pub(crate) fn members_missing_copies(&self) -> BTreeSet<MemberId> {
        self.missing.iter().map(|&(_, id)| id).collect()
    }

    /// The ranges that no owner holds.
    pub(crate) fn lost_ranges(&self) -> BTreeSet<usize> {
        let ranges = self.missing.iter().map(|&(range, _)| range as usize);
        ranges
            .filter(|&range| self.holders(range).is_empty())
            .collect()
    }

    /// The members that have had a range's data: its owners, and a giver that no longer is one.
    pub(crate) fn keepers(&self, range: usize) -> impl Iterator<Item = MemberId> {
        (self.owners(range).iter().copied()).chain(self.former_owner(range))
    }

    fn former_owner(&self, range: usize) -> Option<MemberId> {
        let giver = self.transfer_of(range)?.from?;
        (!self.owners(range).contains(&giver)).then_some(giver)
    }
}

fn bit_count(table: &Table) -> usize {
    table.ranges() * (table.width() + 1)
}

/// The document as it is written.
pub(super) fn pack(document: &Document) -> (Cow<'_, Document>, Option<Packed>) {
    if document.missing.is_empty() {
        return (Cow::Borrowed(document), None);
    }
    let (mut written, mut packed) = (document.clone(), Packed::default());
    let Some(table) = &mut written.table else {
        return (Cow::Borrowed(document), None);
    };
    let transfers = written.handoff.iter_mut().flat_map(|it| &mut it.transfers);
    for transfer in transfers.filter(|transfer| transfer.is_refill()) {
        let (range, member) = (transfer.range as usize, transfer.from.take());
        let mut row = table.row(range).to_vec();
        if let Some(slot) = row.iter().position(|&id| Some(id) == member) {
            written.missing.remove(&(transfer.range, row.remove(slot)));
            packed.refills.extend(char::from_digit(slot as u32, 10));
            table.set_row(range, &row);
        }
    }
    if !written.missing.is_empty() {
        let mut bytes = vec![0_u8; bit_count(table).div_ceil(8)];
        for &(range, member) in &written.missing {
            let slot = table
                .row(range as usize)
                .iter()
                .position(|&id| id == member);
            let bit = range as usize * (table.width() + 1) + slot.unwrap_or(table.width());
            bytes[bit / 8] |= 1 << (bit % 8);
        }
        packed.bits = BASE64.encode(bytes);
    }
    (Cow::Owned(written), Some(packed))
}

/// The inverse of [`pack`].
pub(super) fn unpack(mut document: Document, packed: &Packed) -> Result<Document, Error> {
    document.check()?;
    document.missing = unpack_bits(&document, &packed.bits)?;
    if packed.refills.is_empty() {
        return Ok(document);
    }
    let Some((table, handoff)) = document.table.as_mut().zip(document.handoff.as_mut()) else {
        return Err(Error::invalid("missing.refills: needs a handoff"));
    };
    require!(
        packed.refills.len() == handoff.transfers.len(),
        "missing.refills: must have a digit for each transfer"
    );
    for (transfer, digit) in handoff.transfers.iter_mut().zip(packed.refills.bytes()) {
        let Transfer { range, from, to } = *transfer;
        let (mut row, slot) = (table.row(range as usize).to_vec(), digit.wrapping_sub(b'0'));
        let fits = from.is_none() && usize::from(slot) <= row.len() && row.len() < table.width();
        let Some(member) = to.filter(|_| fits) else {
            let message = format!("missing.refills: contradicts the transfer of range {range}");
            return Err(Error::Invalid(message));
        };
        row.insert(slot.into(), member);
        table.set_row(range as usize, &row);
        document.missing.insert((range, member));
        transfer.from = to;
    }
    Ok(document)
}

fn unpack_bits(document: &Document, bits: &str) -> Result<Missing, Error> {
    let bytes = BASE64
        .decode(bits)
        .map_err(|cause| Error::invalid(format!("missing.bits: {cause}")))?;
    let Some(table) = document.table.as_ref().filter(|_| !bytes.is_empty()) else {
        return Ok(Missing::new());
    };
    require!(
        bytes.len() == bit_count(table).div_ceil(8),
        "missing.bits: does not have the size of the table"
    );
    let copy = |bit: usize| {
        let (range, slot) = (bit / (table.width() + 1), bit % (table.width() + 1));
        let member = if slot == table.width() {
            document.former_owner(range)
        } else {
            table.row(range).get(slot).copied()
        };
        let nobody = || Error::invalid(format!("missing.bits: range {range} has no such member"));
        Ok((range as u32, member.ok_or_else(nobody)?))
    };
    (0..bit_count(table))
        .filter(|bit| bytes[bit / 8] >> (bit % 8) & 1 == 1)
        .map(copy)
        .collect()
}
