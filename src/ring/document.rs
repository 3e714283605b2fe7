//! `ring.json`, as plain data. `docs/ring-format.md` is its specification.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::error::require;
use super::missing::{self, Missing};
use super::{Algorithm, Error, Fencing, Handoff, MAX_LEVELS, MAX_MEMBERS, Member, Scheme, Table};
use super::{check_name, check_weight, checksum};

const FORMAT_VERSION: u64 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Document {
    /// The name of the HashRing.
    pub name: String,
    /// Counts changes of ownership. Zero is a ring that has never had a member.
    pub revision: u64,
    /// Rises with every change but those of health and address. Only the operator sets it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub epoch: Option<u64>,
    #[serde(flatten)]
    pub scheme: Scheme,
    /// Whether the members are pods, rather than a fixed list.
    #[serde(default)]
    pub pods: bool,
    pub members: Vec<Member>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_change: Option<Change>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fencing: Option<Fencing>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub handoff: Option<Handoff>,
    /// Each range's owners.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub table: Option<Table>,
    #[serde(skip)]
    pub missing: Missing,
}

/// What differs between two rings. Shares are fractions of one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub(crate) struct Change {
    /// The share of all copies that have a new owner.
    pub copies_moved: f64,
    /// The sum of the shares of copies that grew: no change to these shares could move less.
    pub least_copies: f64,
    /// The share of the keys that have a new primary.
    pub primaries_moved: f64,
    pub least_primaries: f64,
    /// How many members joined and left.
    pub joined: usize,
    pub left: usize,
    /// The largest first. A published ring keeps only the largest few.
    pub flows: Vec<Flow>,
}

/// The share of all copies that passed between two members.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Flow {
    /// `None` for copies that were added, not moved.
    pub from: Option<String>,
    pub to: String,
    pub share: f64,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Envelope<D> {
    format_version: u64,
    checksum: String,
    #[serde(flatten)]
    document: D,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    missing: Option<missing::Packed>,
}

impl Document {
    /// A ring that has never had a member.
    pub(crate) fn empty(name: &str, scheme: Scheme) -> Self {
        Self {
            name: name.into(),
            revision: 0,
            epoch: None,
            scheme,
            pods: false,
            members: Vec::new(),
            last_change: None,
            fencing: None,
            handoff: None,
            table: None,
            missing: Missing::new(),
        }
    }

    pub(crate) fn from_json(json: &[u8]) -> Result<Self, Error> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Header {
            format_version: u64,
        }

        // The version is read alone, since another version's fields may mean anything.
        let json = json.strip_prefix("\u{feff}".as_bytes()).unwrap_or(json);
        let Header { format_version } = serde_json::from_slice(json).map_err(Error::invalid)?;
        if format_version != FORMAT_VERSION {
            return Err(Error::UnsupportedVersion(format_version));
        }
        let Envelope::<Self> {
            checksum,
            document,
            missing,
            ..
        } = serde_json::from_slice(json).map_err(Error::invalid)?;
        require!(
            checksum == checksum::of(&document),
            "checksum: does not match the members and the table, so the document was edited or damaged"
        );
        match missing {
            Some(packed) => missing::unpack(document, &packed),
            None => Ok(document),
        }
    }

    pub(crate) fn to_json(&self) -> String {
        let (document, missing) = missing::pack(self);
        let envelope = Envelope {
            format_version: FORMAT_VERSION,
            checksum: checksum::of(&document),
            document,
            missing,
        };
        serde_json::to_string(&envelope).expect("a document has only string keys")
    }

    /// The members that are meant to stay.
    pub(crate) fn roster(&self) -> impl Iterator<Item = &Member> + Clone {
        self.members.iter().filter(|member| !member.leaving)
    }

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
