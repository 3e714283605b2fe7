//! The main job, in brief: proof that an installation works.

use serde_json::{Value, json};

use crate::files::items;
use crate::harness::Namespace;
use crate::support::eventually;
use crate::support::rings::manifest;

/// Creates the ring `cache` over three pods.
pub fn create_ring(namespace: &Namespace) {
    namespace.stateful_set("cache", 3);
    let membership = json!({"settleTime": "100ms"});
    let spec = json!({"service": {"name": "cache"}, "membership": membership});
    namespace.apply(&manifest("cache", spec));
}

/// The published ring, once it is `Ready` and has `count` members that are all up.
#[track_caller]
pub fn ready_ring(namespace: &Namespace, name: &str, count: usize) -> Value {
    eventually(&format!("ring {name} with {count} members up"), || {
        let status = &namespace.try_get("HashRing", name)?["status"];
        let ready = items(&status["conditions"])
            .iter()
            .any(|condition| condition["type"] == "Ready" && condition["status"] == "True");
        let ring = namespace.published_ring(name)?;
        let members = items(&ring["members"]);
        let all_up = members.len() == count && members.iter().all(|member| member["state"] == "Up");
        (ready && all_up).then_some(ring).ok_or(status.to_string())
    })
}
