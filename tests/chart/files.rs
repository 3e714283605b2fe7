//! Reading and rendering manifests with no cluster.

use std::path::Path;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::harness::{RELEASE, chart, programs};
use crate::support::process::try_run;

pub fn read(path: impl AsRef<Path>) -> String {
    std::fs::read_to_string(path).expect("the file is readable")
}

pub fn documents(yaml: &str) -> Vec<Value> {
    serde_saphyr::from_multiple(yaml).expect("the text is YAML")
}

/// Helm with no kubeconfig and none of the user's settings.
pub fn offline_helm(args: &[&str]) -> Result<String, String> {
    let home = TempDir::new().expect("a temporary folder");
    let mut helm = Command::new(programs().join("helm"));
    try_run(helm.env_clear().env("HOME", home.path()).args(args), b"")
}

/// The chart's objects, given values in the form of `--set`.
pub fn render(values: &str) -> Result<Vec<Value>, String> {
    let yaml = offline_helm(&["template", RELEASE, &chart(), "--set", values])?;
    Ok(documents(&yaml))
}

pub fn of_kind<'a>(objects: &'a [Value], kind: &str) -> Vec<&'a Value> {
    let matching = objects.iter().filter(|object| object["kind"] == kind);
    matching.collect()
}

pub fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

pub fn text(value: &Value) -> &str {
    value.as_str().expect("a string")
}
