//! A HashRing under test, and the questions that tests ask of it.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::harness::{Members, Namespace, manifests};
use crate::support::rings::manifest;
use crate::support::{eventually, format};

pub struct LiveRing<'a> {
    pub namespace: &'a Namespace<'a>,
    pub name: &'a str,
}

impl<'a> LiveRing<'a> {
    /// A ring of three replicas over the Service of the same name. `overrides` replace its fields.
    pub fn create(namespace: &'a Namespace<'a>, name: &'a str, overrides: Value) -> Self {
        let mut spec = json!({"service": {"name": name}, "replicationFactor": 3, "membership": {"settleTime": "500ms"}});
        for (field, value) in overrides.as_object().expect("an object") {
            spec[field] = value.clone();
        }
        spec.as_object_mut()
            .expect("an object")
            .retain(|_, value| !value.is_null());
        namespace.apply(&manifest(name, spec));
        Self { namespace, name }
    }

    /// A StatefulSet whose pods all serve, and then a ring over it.
    pub fn over_stateful_set(
        namespace: &'a Namespace<'a>,
        name: &'a str,
        replicas: usize,
        overrides: Value,
    ) -> (Self, Snapshot) {
        namespace.stateful_set(name, replicas);
        let ring = Self::create(namespace, name, overrides);
        let first = ring.settled(replicas);
        (ring, first)
    }

    pub fn patch(&self, spec: Value) {
        self.namespace
            .patch("HashRing", self.name, json!({"spec": spec}));
    }

    pub fn status(&self) -> Value {
        self.namespace.get("HashRing", self.name)["status"].take()
    }

    #[track_caller]
    pub fn now(&self) -> Snapshot {
        Snapshot(
            self.namespace
                .published_ring(self.name)
                .expect("a ring is published"),
        )
    }

    #[track_caller]
    pub fn when(&self, what: &str, holds: impl Fn(&Snapshot) -> bool) -> Snapshot {
        eventually(what, || {
            let ring = Snapshot(
                self.namespace
                    .published_ring(self.name)
                    .map_err(|error| format!("{error}; {}", self.status()))?,
            );
            if holds(&ring) {
                Ok(ring)
            } else {
                Err(format!("{}; {}", ring.0["members"], self.status()))
            }
        })
    }

    /// Waits until the ring has so many members, all up, and the operator has nothing left to do.
    #[track_caller]
    pub fn settled(&self, members: usize) -> Snapshot {
        eventually(
            &format!("{} to settle on {members} members", self.name),
            || self.check_settled(members),
        );
        self.now()
    }

    pub fn check_settled(&self, members: usize) -> Result<(), String> {
        let resource = self.namespace.get("HashRing", self.name);
        let status = &resource["status"];
        let done = status["observedGeneration"] == resource["metadata"]["generation"]
            && status["up"] == format!("{members}/{members}")
            && condition(status, "Ready")["status"] == "True"
            && condition(status, "Reconciling")["status"] == "False";
        done.then_some(()).ok_or(status.to_string())
    }

    /// Like [`Self::settled`], with `members` doing their part meanwhile.
    #[track_caller]
    pub fn settled_by(&self, members: &Members, count: usize) -> Snapshot {
        eventually(
            &format!("{} to settle on {count} members", self.name),
            || {
                members.work(true);
                self.check_settled(count)
            },
        );
        self.now()
    }

    /// Waits for a handoff to be copying under another id than `not`, and gives that id.
    #[track_caller]
    pub fn copying(&self, not: &str) -> (Snapshot, String) {
        let snapshot = self.when("copying", |ring| {
            ring.0["handoff"]["id"].as_str().is_some_and(|id| id != not)
        });
        let id = text(&snapshot.0["handoff"]["id"]);
        (snapshot, id)
    }

    /// Waits for a condition, and gives its message.
    #[track_caller]
    pub fn condition(&self, kind: &str, holds: bool, reason: &str) -> String {
        eventually(&format!("{kind}={holds} because {reason}"), || {
            let resource = self.namespace.get("HashRing", self.name);
            let found = condition(&resource["status"], kind);
            let matches = found["status"] == if holds { "True" } else { "False" }
                && found["reason"] == reason
                && found["observedGeneration"] == resource["metadata"]["generation"];
            matches
                .then(|| text(&found["message"]))
                .ok_or(resource["status"].to_string())
        })
    }

    /// Waits for an Event, and gives the notes of all that have its reason.
    #[track_caller]
    pub fn events(&self, reason: &str) -> Vec<String> {
        eventually(&format!("an Event {reason}"), || {
            let events = self.namespace.list("Event");
            let ours = events.iter().filter(|event| {
                event["regarding"]["kind"] == "HashRing"
                    && event["regarding"]["name"] == self.name
                    && event["reason"] == reason
            });
            Some(ours.map(|event| text(&event["note"])).collect::<Vec<_>>())
                .filter(|notes| !notes.is_empty())
                .ok_or("none".into())
        })
    }

    /// Returns once `time` has passed on the operator's own clock and it has acted on that. This
    /// is how a test shows that something does not happen: another ring's settle time runs out.
    pub fn let_pass(&self, time: &str) {
        let name = format!("clock-{}", fastrand::u32(..));
        self.namespace.apply(&manifests::bare_service(&name));
        self.namespace.apply(&manifests::slice(
            &name,
            &name,
            "IPv4",
            json!([{"addresses": ["10.244.255.1"]}]),
        ));
        LiveRing::create(
            self.namespace,
            &name,
            json!({"membership": {"settleTime": time}}),
        )
        .settled(1);
    }

    /// Takes one of a StatefulSet's pods down and up again, and waits for each to be published.
    #[track_caller]
    pub fn assert_follows_health(&self, pod: &str) {
        for (held, state) in [(true, "Down"), (false, "Up")] {
            self.namespace.hold_unready(pod, held);
            self.when(state, |ring| ring.member(pod)["state"] == state);
        }
    }

    pub fn annotate_pod(&self, pod: &str, key: &str, value: Value) {
        self.namespace.patch(
            "Pod",
            pod,
            json!({"metadata": {"annotations": {key: value}}}),
        );
    }
}

fn condition<'a>(status: &'a Value, kind: &str) -> &'a Value {
    let mut conditions = status["conditions"].as_array().into_iter().flatten();
    conditions
        .find(|condition| condition["type"] == kind)
        .unwrap_or(&Value::Null)
}

pub fn stepwise(mode: &str, percent: u8) -> Value {
    json!({"rebalance": {"mode": mode, "maxMovePercent": percent, "interval": "500ms"}})
}

pub fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}

/// One `ring.json`.
#[derive(Clone, Debug, PartialEq)]
pub struct Snapshot(pub Value);

impl Snapshot {
    pub fn revision(&self) -> u64 {
        self.0["revision"].as_u64().expect("a revision")
    }

    pub fn epoch(&self) -> u64 {
        self.0["epoch"].as_u64().expect("an epoch")
    }

    /// Whether it is `earlier` again, under a new epoch, so that routers follow it.
    pub fn restores(&self, earlier: &Self) -> bool {
        let mut same = self.clone();
        same.0["epoch"] = earlier.epoch().into();
        same == *earlier && self.epoch() > earlier.epoch()
    }

    pub fn members(&self) -> &[Value] {
        self.0["members"].as_array().expect("members")
    }

    pub fn names(&self) -> Vec<String> {
        self.members()
            .iter()
            .map(|member| text(&member["name"]))
            .collect()
    }

    /// `Null` if there is none of that name.
    pub fn member(&self, name: &str) -> &Value {
        self.members()
            .iter()
            .find(|member| member["name"] == name)
            .unwrap_or(&Value::Null)
    }

    pub fn down(&self) -> usize {
        self.members()
            .iter()
            .filter(|member| member["state"] == "Down")
            .count()
    }

    pub fn owners(&self) -> Vec<Vec<String>> {
        format::owners(&self.0)
    }

    /// The share of the keys that a member has a copy of.
    pub fn holds(&self, name: &str) -> f64 {
        let owners = self.owners();
        owners
            .iter()
            .filter(|row| row.iter().any(|owner| owner == name))
            .count() as f64
            / owners.len() as f64
    }

    /// The share of the copies that are new since `before`, and who got them.
    pub fn moved_since(&self, before: &Self) -> (f64, BTreeSet<String>) {
        let (was, now) = (before.owners(), self.owners());
        let gained = |(range, row): (usize, &Vec<String>)| {
            let earlier = &was[range * was.len() / now.len()];
            row.iter()
                .filter(|name| !earlier.contains(name))
                .cloned()
                .collect::<Vec<_>>()
        };
        let takers: Vec<String> = now.iter().enumerate().flat_map(gained).collect();
        (
            takers.len() as f64 / now.iter().map(Vec::len).sum::<usize>() as f64,
            takers.into_iter().collect(),
        )
    }

    #[track_caller]
    pub fn assert_in_three_zones(&self) {
        for row in self.owners() {
            let zones: BTreeSet<String> = row
                .iter()
                .map(|name| text(&self.member(name)["zone"]))
                .collect();
            assert_eq!((row.len(), zones.len()), (3, 3), "{row:?}");
        }
    }

    #[track_caller]
    pub fn assert_unmoved_since(&self, before: &Self) {
        assert_eq!(self.revision(), before.revision());
        assert!(self.owners() == before.owners(), "ownership differs");
    }
}

pub fn pods(set: &str, ordinals: impl IntoIterator<Item = usize>) -> Vec<String> {
    ordinals
        .into_iter()
        .map(|ordinal| format!("{set}-{ordinal}"))
        .collect()
}
