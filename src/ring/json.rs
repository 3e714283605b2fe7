//! Reading and writing `ring.json`.

use serde::{Deserialize, Serialize};

use super::error::require;
use super::{Document, Error, missing};

const FORMAT_VERSION: u64 = 1;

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
            checksum == checksum_of(&document),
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
            checksum: checksum_of(&document),
            document,
            missing,
        };
        serde_json::to_string(&envelope).expect("a document has only string keys")
    }
}

/// A checksum of all that decides ownership, so that damage is an error and not a wrong answer.
/// Addresses and health are left out: they may be edited without moving a key.
fn checksum_of(document: &Document) -> String {
    let Document {
        scheme,
        members,
        table,
        handoff,
        ..
    } = document;
    let mut crc = crc32fast::Hasher::new();
    let mut line = |text: &str| {
        crc.update(text.as_bytes());
        crc.update(b"\n");
    };
    // Every name is spelled as in the document.
    line(&format!("{:?}", scheme.algorithm));
    line(&format!("{:?}", scheme.hash));
    line(&scheme.hash_tag);
    line(scheme.label.as_deref().unwrap_or_default());
    line(
        &scheme
            .dialect
            .map(|dialect| format!("{dialect:?}"))
            .unwrap_or_default(),
    );
    line(&format!("{} {}", scheme.replication_factor, scheme.vnodes));
    for member in members {
        line(&member.name);
        line(&format!("{:016x}", member.weight.to_bits()));
        member.path().iter().for_each(|domain| line(domain));
    }
    if let Some(handoff) = handoff {
        line(&format!("{:?}", handoff.phase));
        line(&serde_json::json!(handoff.transfers).to_string());
    }
    if let Some(table) = table {
        line(&format!("{} {}", table.ranges(), table.width()));
        let mut cells = Vec::with_capacity(table.ranges() * table.width() * 2);
        table
            .stored_cells()
            .for_each(|cell| cells.extend_from_slice(&cell.to_le_bytes()));
        crc.update(&cells);
    }
    format!("{:08x}", crc.finalize())
}
