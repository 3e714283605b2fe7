//! The manual's steps for a backup, as they are written.

use serde_json::json;
use tempfile::TempDir;

use crate::harness::{Cluster, programs};
use crate::ring::{LiveRing, text};
use crate::storage::{history, start};
use crate::support::process::run;
use crate::support::rings::members;
use crate::support::tools::{in_checkout, program};
use crate::support::wait_until;

#[test]
fn the_manuals_backup_restores_the_largest_ring_whatever_its_hash_tag() {
    let manual = std::fs::read_to_string(in_checkout("docs/operations.md")).unwrap();
    let mut scripts = manual
        .split_once("### Backup")
        .unwrap()
        .1
        .split("```")
        .skip(1)
        .step_by(2);
    let (cluster, folder) = (Cluster::start(), TempDir::new().unwrap());
    let mut follow_the_manual = || {
        let script = scripts.next().unwrap().strip_prefix("sh").unwrap();
        let path = format!("{}:/usr/bin:/bin", programs().display());
        run(program("bash")
            .args(["-eo", "pipefail", "-c", script])
            .current_dir(&folder)
            .env_clear()
            .envs([
                ("HOME", folder.path()),
                ("KUBECONFIG", cluster.kubeconfig()),
                ("PATH", path.as_ref()),
            ]));
    };

    let operator = start(&cluster);
    let shop = cluster.namespace("default");
    let spec = |count| json!({"service": null, "hashTag": "<>", "members": members((0..count).map(|it| format!("h{it}:1")), 3)});
    let ring = LiveRing::create(&shop, "cache", spec(1997));
    ring.settled(1997);
    ring.patch(spec(2000));
    let good = ring.settled(2000);
    wait_until("two entries", || history(&shop).len() == 2);
    follow_the_manual();
    shop.delete("HashRing", "cache");
    wait_until("all to go", || {
        history(&shop).is_empty() && shop.published_ring("cache").is_err()
    });

    follow_the_manual();
    ring.settled(2000).assert_unmoved_since(&good);
    let uid = shop.get("HashRing", "cache")["metadata"]["uid"].take();
    wait_until("the history to be adopted", || {
        let entries = history(&shop);
        entries.len() == 3
            && entries
                .iter()
                .all(|it| it["metadata"]["ownerReferences"][0]["uid"] == uid)
    });
    assert!(!operator.log().contains("cannot"), "{}", operator.log());
    // The API server takes an update only if the data is spelled as it would spell it.
    let name = text(&history(&shop)[0]["metadata"]["name"]);
    shop.kubectl(&["label", "controllerrevision", &name, "checked=true"]);
}
