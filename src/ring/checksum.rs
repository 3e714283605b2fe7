//! A checksum of all that decides ownership, so that damage is an error and not a wrong answer.
//! Addresses and health are left out: they may be edited without moving a key.

use super::Document;

pub(super) fn of(document: &Document) -> String {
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
