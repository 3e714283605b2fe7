//! Rings in the states that are worth looking at.

use serde_json::{Value, json};

use crate::harness::Namespace;
use crate::support::eventually;
use crate::support::format::{rows, sealed};
use crate::support::process::Process;
use crate::support::rings::{RingFile, manifest, members};

/// Members `m0`, `m1`, ... over the zones `z0` to `z2`, with three replicas.
pub fn spec(count: usize) -> Value {
    let addresses = (0..count).map(|index| format!("m{index}.example.com:80"));
    json!({"replicationFactor": 3, "members": members(addresses, 3)})
}

pub fn ring(count: usize) -> RingFile {
    RingFile::build(spec(count))
}

pub fn edit(ring: &RingFile, change: impl FnOnce(&mut Value)) {
    let mut document = ring.document();
    change(&mut document);
    ring.write(&sealed(document).to_string());
}

/// As the operator publishes it before the first pod serves.
pub fn empty_ring() -> RingFile {
    let ring = ring(3);
    edit(&ring, |document| {
        document["members"] = json!([]);
        document["revision"] = 0.into();
        document
            .as_object_mut()
            .expect("a document")
            .remove("table");
    });
    ring
}

/// Six members, of which `m0` is leaving and hands one range to `m3` in the handoff `h1`.
pub fn draining_ring() -> RingFile {
    let ring = ring(6);
    edit(&ring, |document| {
        let range = rows(document).iter().position(|row| row.contains(&0));
        document["members"][0]["leaving"] = true.into();
        document["handoff"] = json!({"phase": "Copying", "id": "h1", "transfers": [[range, 0, 3]]});
    });
    ring
}

/// Stands in for the operator, for states that it would take long to bring about.
pub fn publish(namespace: &Namespace, name: &str, ring: &RingFile) {
    namespace.apply(&manifest(name, json!({"service": {"name": name}})));
    namespace.apply(&json!({
        "apiVersion": "v1",
        "kind": "ConfigMap",
        "metadata": {"name": format!("{name}-ring"), "labels": {"hashring.dev/ring": name}},
        "data": {"ring.json": ring.document().to_string()},
    }));
    set_status(namespace, name, json!({"observedGeneration": 1}));
}

pub fn set_status(namespace: &Namespace, name: &str, status: Value) {
    let path = namespace.path("HashRing", name) + "/status";
    let patch = json!({"status": status});
    let patched = namespace.cluster.try_request("PATCH", &path, Some(&patch));
    patched.expect("the status is accepted");
}

pub fn condition(kind: &str, status: &str, reason: &str, message: &str) -> Value {
    json!({
        "type": kind,
        "status": status,
        "reason": reason,
        "message": message,
        "lastTransitionTime": "2020-01-01T00:00:00Z",
    })
}

/// Text without its alignment and line breaks.
pub fn words(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[track_caller]
pub fn assert_says(text: &str, expected: &str) {
    assert!(
        words(text).contains(expected),
        "no {expected:?} in:\n{text}"
    );
}

/// Waits until the last table that a watch has printed to a pipe says something.
#[track_caller]
pub fn wait_for_table(watch: &Process, expected: &str) -> String {
    eventually(expected, || {
        let log = watch.log();
        let last = log.rsplit("--- ").next().unwrap_or_default().to_owned();
        words(&last).contains(expected).then_some(last).ok_or(log)
    })
}
