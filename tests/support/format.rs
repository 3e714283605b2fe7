//! `ring.json` as `docs/ring-format.md` specifies it, independent of the product's own reader.

use base64::Engine;
use serde_json::Value;

fn number(value: &Value) -> usize {
    value.as_u64().expect("a number") as usize
}

fn cells(table: &Value) -> Vec<u16> {
    let data =
        base64::engine::general_purpose::STANDARD.decode(table["data"].as_str().expect("data"));
    let (data, bits) = (data.expect("base64"), number(&table["bits"]));
    let bit = |index: usize| u16::from(data[index / 8] >> (index % 8) & 1);
    let cell = |index: usize| {
        (0..bits)
            .map(|place| bit(index * bits + place) << place)
            .sum()
    };
    (0..number(&table["ranges"]) * number(&table["replicas"]))
        .map(cell)
        .collect()
}

/// The indexes of each range's replicas.
pub fn rows(document: &Value) -> Vec<Vec<usize>> {
    let row = |cells: &[u16]| {
        cells
            .iter()
            .filter_map(|&cell| usize::from(cell).checked_sub(1))
            .collect()
    };
    cells(&document["table"])
        .chunks(number(&document["table"]["replicas"]))
        .map(row)
        .collect()
}

/// The names of each range's replicas.
pub fn owners(document: &Value) -> Vec<Vec<String>> {
    let name = |index: usize| {
        document["members"][index]["name"]
            .as_str()
            .expect("a name")
            .to_owned()
    };
    rows(document)
        .into_iter()
        .map(|row| row.into_iter().map(name).collect())
        .collect()
}

/// The document with its checksum made right.
pub fn sealed(mut document: Value) -> Value {
    let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
    let mut lines = ["algorithm", "hash", "hashTag", "label", "dialect"]
        .map(|field| text(&document[field]))
        .to_vec();
    lines.push(format!(
        "{} {}",
        document["replicationFactor"], document["vnodes"]
    ));
    for member in document["members"].as_array().expect("members") {
        lines.push(text(&member["name"]));
        lines.push(format!(
            "{:016x}",
            member["weight"].as_f64().expect("a weight").to_bits()
        ));
        match member["domains"].as_array() {
            Some(domains) => lines.extend(domains.iter().map(text)),
            None => lines.push(text(&member["zone"])),
        }
    }
    if let Some(handoff) = document.get("handoff") {
        lines.extend([text(&handoff["phase"]), handoff["transfers"].to_string()]);
    }
    let mut bytes = (lines.join("\n") + "\n").into_bytes();
    if let Some(table) = document.get("table") {
        bytes.extend(format!("{} {}\n", table["ranges"], table["replicas"]).bytes());
        bytes.extend(cells(table).into_iter().flat_map(u16::to_le_bytes));
    }
    document["checksum"] = format!("{:08x}", crc32fast::hash(&bytes)).into();
    document
}
