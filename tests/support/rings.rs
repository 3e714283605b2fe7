//! Rings of fixed members, built by the binary and served from a file.

use std::path::PathBuf;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::process::{Process, hashring, try_run};
use super::{get_json, wait_until};

/// A HashRing manifest around `spec`.
pub fn manifest(name: &str, spec: Value) -> Value {
    json!({
        "apiVersion": "hashring.dev/v1alpha1",
        "kind": "HashRing",
        "metadata": {"name": name},
        "spec": spec,
    })
}

/// Members `m0`, `m1`, ... at the given addresses, dealt over `zones` zones.
pub fn members(addresses: impl IntoIterator<Item = String>, zones: usize) -> Vec<Value> {
    let member = |(index, address)| json!({"name": format!("m{index}"), "address": address, "zone": format!("z{}", index % zones)});
    addresses.into_iter().enumerate().map(member).collect()
}

/// A `ring.json` on disk that changes as a mounted one does: by a rename.
pub struct RingFile {
    folder: TempDir,
}

impl RingFile {
    pub fn build(spec: Value) -> Self {
        let file = Self {
            folder: TempDir::new().expect("a temporary folder"),
        };
        file.rebuild(spec);
        file
    }

    pub fn path(&self) -> PathBuf {
        self.folder.path().join("ring.json")
    }

    pub fn document(&self) -> Value {
        serde_json::from_slice(&std::fs::read(self.path()).expect("the ring is readable"))
            .expect("the ring is JSON")
    }

    /// Moves the ring on to a new spec.
    pub fn rebuild(&self, spec: Value) {
        let mut command = hashring();
        command.args(["build", "-f", "-"]);
        if self.path().exists() {
            command.arg("--from").arg(self.path());
        }
        let ring = try_run(&mut command, manifest("test", spec).to_string().as_bytes());
        self.write(&ring.expect("the ring builds"));
    }

    /// Publishes a member as `Up` or `Down`.
    pub fn set_state(&self, name: &str, state: &str) {
        let mut document = self.document();
        let members = document["members"].as_array_mut().expect("members");
        let member = members.iter_mut().find(|member| member["name"] == name);
        member.expect("the member is in the ring")["state"] = state.into();
        self.write(&document.to_string());
    }

    /// Publishes a handoff of `(range, from, to)` transfers, in order of range, that has not switched.
    pub fn announce(
        &self,
        transfers: impl IntoIterator<Item = (usize, Option<usize>, Option<usize>)>,
    ) {
        let transfers: Vec<_> = transfers.into_iter().collect();
        let mut document = self.document();
        document["handoff"] = json!({"phase": "Announced", "transfers": transfers});
        self.write(&super::format::sealed(document).to_string());
    }

    /// Publishes a member as holding none of its ranges, with no refill under way.
    pub fn mark_empty(&self, member: usize) {
        let mut document = self.document();
        let rows = super::format::rows(&document);
        let stride = rows[0].len() + 1;
        let mut bits = vec![0_u8; (rows.len() * stride).div_ceil(8)];
        for (range, row) in rows.iter().enumerate() {
            if let Some(slot) = row.iter().position(|&id| id == member) {
                bits[(range * stride + slot) / 8] |= 1 << ((range * stride + slot) % 8);
            }
        }
        document["missing"] = json!({"bits": STANDARD.encode(bits)});
        self.write(&document.to_string());
    }

    pub fn write(&self, text: &str) {
        let next = self.folder.path().join("next");
        std::fs::write(&next, text).expect("the ring is written");
        std::fs::rename(next, self.path()).expect("the ring is renamed into place");
    }

    /// Starts a sidecar on this file, with free ports, and waits until it has the ring.
    pub fn sidecar(&self, flags: &[&str]) -> Process {
        let sidecar = Process::spawn(
            hashring()
                .args([
                    "sidecar",
                    "--listen=127.0.0.1:0",
                    "--admin-listen=127.0.0.1:0",
                ])
                .arg("--ring-file")
                .arg(self.path())
                .args(flags),
        );
        self.wait_for(&sidecar);
        sidecar
    }

    /// Waits until a sidecar serves what the file holds now.
    pub fn wait_for(&self, sidecar: &Process) {
        let url = format!("http://{}/v1/ring", sidecar.address("lookup"));
        let expected = self.document();
        wait_until("the sidecar to load the ring", || {
            get_json(&url) == expected
        });
    }
}
