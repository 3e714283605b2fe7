//! Members that have no data to copy, and do all else that the contract asks through one sidecar.

use std::cell::RefCell;
use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::Namespace;
use crate::support::process::Process;
use crate::support::{get_json, post_json, wait_until};

pub struct Members {
    pub sidecar: Process,
    url: String,
    fences: RefCell<BTreeMap<String, Value>>,
}

impl Members {
    pub fn of(namespace: &Namespace, ring: &str) -> Self {
        let sidecar = namespace.member_sidecar(ring, &[]);
        Self {
            url: format!("http://{}/v1", sidecar.address("lookup")),
            sidecar,
            fences: RefCell::default(),
        }
    }

    pub fn get(&self, route: &str) -> Value {
        get_json(&format!("{}/{route}", self.url))
    }

    pub fn confirm(&self, confirmation: Value) -> u16 {
        post_json(&format!("{}/handoffs/confirm", self.url), &confirmation).0
    }

    /// The member names another storage from now on.
    pub fn lose_disk(&self, member: &str) {
        self.fences.borrow_mut().remove(member);
    }

    /// Every member that is up stores and confirms its fence, and confirms its fetches if `fetch`.
    pub fn work(&self, fetch: bool) {
        let ring = self.get("ring");
        let members = ring["members"].as_array().into_iter().flatten();
        for member in members.filter(|member| member["state"] == "Up") {
            let name = member["name"].as_str().expect("a name");
            let mut fences = self.fences.borrow_mut();
            let new = || json!({"member": name, "storage": format!("{:x}", fastrand::u64(..))});
            let fence = fences.entry(name.into()).or_insert_with(new);
            *fence = post_json(&format!("{}/fence", self.url), fence).1;
            if fence["confirm"] == true {
                self.confirm(
                    json!({"member": name, "storage": fence["storage"], "epoch": fence["epoch"]}),
                );
            }
            let id = self.get(&format!("handoffs?member={name}"))["id"].take();
            if fetch && id.is_string() {
                self.confirm(json!({"member": name, "id": id}));
            }
        }
    }

    #[track_caller]
    pub fn work_until(&self, what: &str, done: impl Fn() -> bool) {
        wait_until(what, || {
            self.work(true);
            done()
        });
    }
}
