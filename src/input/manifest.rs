//! A HashRing in a file. Unlike the API server's pruning, a field that is not known is an error.

use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use kube::Resource;
use serde_json::Value;

use crate::api::{HashRing, HashRingSpec, Settings, crd};

/// The name and settings of the file's one HashRing, or of the one that is `wanted`.
pub(crate) fn read(path: &Path, wanted: Option<&str>) -> anyhow::Result<(String, Settings)> {
    super::read_text(path)
        .and_then(|text| parse(&text, wanted))
        .with_context(|| super::describe(path))
}

fn parse(text: &str, wanted: Option<&str>) -> anyhow::Result<(String, Settings)> {
    let name_of = |object: &Value| {
        object["metadata"]["name"]
            .as_str()
            .unwrap_or_default()
            .to_owned()
    };
    let mut rings = super::objects(text)?;
    rings.retain(|object| object["kind"] == "HashRing");
    let names: Vec<String> = rings.iter().map(name_of).collect();
    ensure!(!rings.is_empty(), "has no document with `kind: HashRing`");
    rings.retain(|object| wanted.is_none_or(|wanted| name_of(object) == wanted));
    let [object] = &rings[..] else {
        bail!(
            "holds the HashRings {}; choose one with --name",
            names.join(", ")
        );
    };

    let version = HashRing::api_version(&());
    ensure!(
        object["apiVersion"] == *version,
        "apiVersion: must be {version}"
    );
    let name = name_of(object);
    ensure!(!name.is_empty(), "metadata.name: is missing");
    let known = ["apiVersion", "kind", "metadata", "spec", "status"];
    if let Some(stray) = object
        .as_object()
        .into_iter()
        .flatten()
        .find(|(key, _)| !known.contains(&key.as_str()))
    {
        bail!("{}: unknown field; the settings go under spec", stray.0);
    }
    Ok((
        name,
        strict_spec(&object["spec"])?
            .settings()
            .map_err(|error| anyhow!(error))?,
    ))
}

fn strict_spec(spec: &Value) -> anyhow::Result<HashRingSpec> {
    ensure!(!spec.is_null(), "spec: is missing");
    let mut unknown = None;
    let mut note = |path: serde_ignored::Path| {
        unknown.get_or_insert_with(|| steps(&path));
    };
    let parsed =
        serde_path_to_error::deserialize(serde_ignored::Deserializer::new(spec, &mut note));
    // A misspelt field is the cause of the missing field that it leads to, so it is told first.
    if let Some(path) = unknown {
        let shown = path.join(".").replace(".[", "[");
        bail!(
            "spec.{shown}: unknown field; expected one of {}",
            siblings(&path).join(", ")
        );
    }
    parsed.map_err(|error| anyhow!("spec.{}: {}", error.path(), error.inner()))
}

fn steps(path: &serde_ignored::Path) -> Vec<String> {
    use serde_ignored::Path::{Map, NewtypeStruct, NewtypeVariant, Root, Seq, Some};
    match path {
        Root => Vec::new(),
        Seq { parent, index } => [steps(parent), vec![format!("[{index}]")]].concat(),
        Map { parent, key } => [steps(parent), vec![key.clone()]].concat(),
        Some { parent } | NewtypeStruct { parent } | NewtypeVariant { parent } => steps(parent),
    }
}

/// The fields that are allowed where an unknown one was found.
fn siblings(path: &[String]) -> Vec<String> {
    let crd = crd::definition();
    let spec = &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"];
    let parents = path.split_last().map_or(path, |(_, parents)| parents);
    let schema = parents.iter().fold(spec, |schema, step| {
        if step.starts_with('[') {
            &schema["items"]
        } else {
            &schema["properties"][step]
        }
    });
    schema["properties"]
        .as_object()
        .into_iter()
        .flatten()
        .map(|(name, _)| name.clone())
        .collect()
}
