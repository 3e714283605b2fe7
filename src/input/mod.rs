//! Files as people hand them to us.

pub(crate) mod manifest;
pub(crate) mod ring_file;
pub(crate) mod size;
pub(crate) mod text;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, ensure};
use serde_json::Value;

const MAX_FILE_BYTES: u64 = 16 << 20;

/// How a path is shown in messages.
pub(crate) fn describe(path: &Path) -> String {
    if path == "-" {
        "standard input".into()
    } else {
        path.display().to_string()
    }
}

/// The text of a file, or of standard input for `-`.
pub(crate) fn read_text(path: &Path) -> anyhow::Result<String> {
    let source: Box<dyn Read> = if path == "-" {
        Box::new(std::io::stdin())
    } else {
        Box::new(File::open(path).context("cannot open it")?)
    };
    let mut bytes = Vec::new();
    source
        .take(MAX_FILE_BYTES + 1)
        .read_to_end(&mut bytes)
        .context("cannot read it")?;
    ensure!(
        bytes.len() as u64 <= MAX_FILE_BYTES,
        "is larger than the limit of {} MiB",
        MAX_FILE_BYTES >> 20
    );
    text::decode(bytes)
}

/// The Kubernetes objects in YAML or JSON text: each document, and each item of a list.
pub(crate) fn objects(text: &str) -> anyhow::Result<Vec<Value>> {
    let json: Result<Vec<Value>, _> = serde_json::Deserializer::from_str(text)
        .into_iter()
        .collect();
    let documents = match json {
        Ok(documents) => documents,
        Err(_) => {
            let options = serde_saphyr::options! {
                with_snippet: false,
                // A zone named `no` is a zone, and a weight of `.nan` is refused by its field's name.
                strict_booleans: true,
                non_finite_float_policy: serde_saphyr::NonFiniteFloatPolicy::AsString,
            };
            serde_saphyr::from_multiple_with_options(text, options)?
        }
    };
    let items = |mut document: Value| match document.get_mut("items").map(Value::take) {
        Some(Value::Array(items)) => items,
        _ => vec![document],
    };
    Ok(documents.into_iter().flat_map(items).collect())
}
