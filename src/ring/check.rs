//! What makes a document a ring.

use std::collections::HashSet;

use super::error::require;
use super::{
    Algorithm, Document, Error, Handoff, MAX_LEVELS, MAX_MEMBERS, Phase, Scheme, Table, check_name,
    check_weight,
};

impl Document {
    pub(crate) fn check(&self) -> Result<(), Error> {
        let Self {
            scheme,
            members,
            table,
            handoff,
            ..
        } = self;
        scheme.check().map_err(Error::Invalid)?;
        self.check_members()?;
        let needs_table = scheme.algorithm.has_table() && !members.is_empty();
        require!(
            table.is_some() == needs_table,
            "table: must be present for Balanced and RedisSlots rings that have members, and only for them"
        );
        let Some(table) = table else {
            require!(handoff.is_none(), "handoff: needs a table");
            return Ok(());
        };
        require!(
            scheme.algorithm != Algorithm::RedisSlots || table.ranges() == Scheme::REDIS_SLOTS,
            "table.ranges: RedisSlots has {} slots",
            Scheme::REDIS_SLOTS
        );
        table.check(members.len())?;
        handoff
            .iter()
            .try_for_each(|handoff| handoff.check(self, table))
    }

    fn check_members(&self) -> Result<(), Error> {
        // A full ring may be handing over to another full ring.
        let limit = 2 * MAX_MEMBERS;
        require!(
            self.members.len() <= limit,
            "members: there are more than {limit}"
        );
        let levels = self.roster().next().map_or(0, |member| member.path().len());
        let mut names = HashSet::with_capacity(self.members.len());
        for (index, member) in self.members.iter().enumerate() {
            let at = |field: &'static str| {
                move |cause| Error::Invalid(format!("members[{index}].{field}: {cause}"))
            };
            check_name(&member.name).map_err(at("name"))?;
            check_weight(member.weight).map_err(at("weight"))?;
            require!(
                names.insert(&member.name),
                "members[{index}].name: {:?} is listed twice",
                member.name
            );
            require!(
                !member.leaving || self.scheme.algorithm.has_table(),
                "members[{index}].leaving: needs a table"
            );
            require!(
                member.leaving || (member.path().len() == levels && levels <= MAX_LEVELS),
                "members[{index}].domains: all members need the same number, at most {MAX_LEVELS}"
            );
        }
        require!(
            self.members.is_empty() || self.roster().next().is_some(),
            "members: every one is leaving"
        );
        Ok(())
    }
}

impl Handoff {
    fn check(&self, document: &Document, table: &Table) -> Result<(), Error> {
        require!(
            self.id.is_some() == (self.phase == Phase::Copying),
            "handoff.id: must be present in phase Copying, and only then"
        );
        require!(
            self.transfers
                .is_sorted_by(|left, right| left.range < right.range),
            "handoff.transfers: must be in order, with one for each range at most"
        );
        for &transfer in &self.transfers {
            let range = transfer.range as usize;
            require!(
                range < table.ranges(),
                "handoff.transfers: there is no range {range}"
            );
            let (row, (listed, unlisted)) = (table.row(range), self.sides(transfer));
            let other_len =
                row.len() + usize::from(unlisted.is_some()) - usize::from(listed.is_some());
            let is_outsider = |id| usize::from(id) < document.members.len() && !row.contains(&id);
            let is_sound = if document.is_refilling() {
                transfer.is_refill() && listed.is_some_and(|id| document.is_missing(range, id))
            } else {
                !transfer.is_refill() && unlisted.is_none_or(is_outsider)
            };
            require!(
                is_sound
                    && listed.is_none_or(|id| row.contains(&id))
                    && (1..=super::MAX_REPLICAS).contains(&other_len),
                "handoff.transfers: the transfer of range {range} contradicts the table"
            );
        }
        Ok(())
    }
}
