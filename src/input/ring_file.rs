//! A ring in a file: `ring.json` itself, or the ConfigMap around it as kubectl prints it.

use std::path::Path;

use anyhow::{Context, bail};

use crate::api::RING_KEY;
use crate::ring::{Document, Error, Ring};

pub(crate) fn read(path: &Path) -> anyhow::Result<Ring> {
    let ring = super::read_text(path)
        .and_then(parse)
        .and_then(|(document, _)| Ok(Ring::new(document)?));
    ring.with_context(|| super::describe(path))
}

/// The document, and the `ring.json` that it came from.
pub(crate) fn parse(text: String) -> anyhow::Result<(Document, String)> {
    let as_ring = match checked(&text) {
        Ok(ring) => return Ok((ring, text)),
        Err(error) => error,
    };
    let objects = match super::objects(&text) {
        Ok(objects) => objects,
        Err(_) if text.trim_start().starts_with('{') => {
            bail!("is not a usable {RING_KEY}: {as_ring}")
        }
        Err(error) => bail!("is neither a {RING_KEY} nor a ConfigMap: {error}"),
    };
    let embedded: Vec<&str> = objects
        .iter()
        .filter_map(|object| object["data"][RING_KEY].as_str())
        .collect();
    match embedded[..] {
        [json] => Ok((
            checked(json).context(format!("data.{RING_KEY}"))?,
            json.into(),
        )),
        [_, _, ..] => bail!("holds {} rings; give it one ConfigMap", embedded.len()),
        [] if objects.iter().any(|object| object["kind"] == "HashRing") => {
            bail!("is a HashRing, not a ring; `hashring build -f` makes a ring of it")
        }
        [] if objects
            .iter()
            .any(|object| object.get("formatVersion").is_some()) =>
        {
            bail!("is not a usable {RING_KEY}: {as_ring}")
        }
        [] => bail!("is neither a {RING_KEY} nor a ConfigMap that holds one"),
    }
}

fn checked(json: &str) -> Result<Document, Error> {
    let document = Document::from_json(json.as_bytes())?;
    document.check().map(|()| document)
}
