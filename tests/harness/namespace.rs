//! What a test does inside one namespace. Only [`Namespace::kubectl`] starts kubectl; the other
//! calls are single HTTP requests, cheap enough to poll.

use std::path::PathBuf;
use std::process::Command;

use serde_json::{Value, json};

use super::cluster::Cluster;
use super::manifests;
use super::resources::{collection_path, object_path};
use crate::support::eventually;
use crate::support::process::Process;

#[derive(Clone)]
pub struct Namespace<'a> {
    pub cluster: &'a Cluster,
    pub name: String,
}

impl<'a> Namespace<'a> {
    pub(super) fn create(cluster: &'a Cluster, name: &str, labels: Value) -> Self {
        let namespace = Self {
            cluster,
            name: name.to_owned(),
        };
        // With no fields applied, the patch alone sets labels, and a later call removes none.
        namespace
            .apply(&json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name}}));
        namespace.patch("Namespace", name, json!({"metadata": {"labels": labels}}));
        eventually("the default ServiceAccount", || {
            namespace.try_get("ServiceAccount", "default")
        });
        namespace
    }

    /// The API path of an object, for [`Cluster::request`].
    pub fn path(&self, kind: &str, name: &str) -> String {
        object_path(kind, &self.name, name)
    }

    /// A server-side apply. Gives the stored object.
    #[track_caller]
    pub fn apply(&self, object: &Value) -> Value {
        self.try_apply(object).expect("the object is accepted")
    }

    /// The stored object, or the API server's reason for refusing it.
    pub fn try_apply(&self, object: &Value) -> Result<Value, String> {
        let kind = object["kind"].as_str().expect("a kind");
        let name = object["metadata"]["name"].as_str().expect("a name");
        self.cluster.apply_at(&self.path(kind, name), object)
    }

    #[track_caller]
    pub fn get(&self, kind: &str, name: &str) -> Value {
        self.try_get(kind, name).expect("the object exists")
    }

    pub fn try_get(&self, kind: &str, name: &str) -> Result<Value, String> {
        self.cluster
            .try_request("GET", &self.path(kind, name), None)
    }

    #[track_caller]
    pub fn list(&self, kind: &str) -> Vec<Value> {
        let path = collection_path(kind, &self.name);
        let list = self.cluster.try_request("GET", &path, None);
        serde_json::from_value(list.expect("the kind is listed")["items"].take()).expect("items")
    }

    /// A merge patch. Gives the stored object.
    #[track_caller]
    pub fn patch(&self, kind: &str, name: &str, patch: Value) -> Value {
        self.try_patch(kind, name, patch)
            .expect("the patch is accepted")
    }

    pub fn try_patch(&self, kind: &str, name: &str, patch: Value) -> Result<Value, String> {
        let path = self.path(kind, name);
        self.cluster.try_request("PATCH", &path, Some(&patch))
    }

    /// Asks for the deletion and does not wait for it.
    #[track_caller]
    pub fn delete(&self, kind: &str, name: &str) {
        let path = self.path(kind, name);
        let deleted = self.cluster.try_request("DELETE", &path, None);
        deleted.expect("the object is deleted");
    }

    #[track_caller]
    pub fn delete_labelled(&self, kind: &str, label: &str) {
        let all = collection_path(kind, &self.name);
        let path = format!("{all}?labelSelector={label}");
        let deleted = self.cluster.try_request("DELETE", &path, None);
        deleted.expect("the objects are deleted");
    }

    #[track_caller]
    pub fn scale(&self, kind: &str, name: &str, replicas: usize) {
        self.patch(kind, name, json!({"spec": {"replicas": replicas}}));
    }

    /// The `ring.json` in a ring's ConfigMap of the default name.
    pub fn published_ring(&self, ring: &str) -> Result<Value, String> {
        let config_map = self.try_get("ConfigMap", &format!("{ring}-ring"))?;
        let text = config_map["data"]["ring.json"].as_str();
        serde_json::from_str(text.ok_or("no ring.json")?).map_err(|error| error.to_string())
    }

    #[track_caller]
    pub fn kubectl(&self, args: &[&str]) -> String {
        self.cluster.kubectl(&[&["-n", &self.name], args].concat())
    }

    pub fn try_kubectl(&self, args: &[&str], stdin: impl AsRef<[u8]>) -> Result<String, String> {
        let args = [&["-n", &self.name], args].concat();
        self.cluster.try_kubectl(&args, stdin)
    }

    /// A live command of the binary under test, as the admin.
    pub fn hashring(&self, args: &[&str]) -> Command {
        let kubeconfig = self.cluster.kubeconfig();
        let mut command = self.cluster.hashring_as(kubeconfig);
        command.args(args).args(["-n", &self.name, "--kubeconfig"]);
        command.arg(kubeconfig);
        command
    }

    /// Creates a StatefulSet and its Service, and waits until every pod is an endpoint.
    pub fn stateful_set(&self, name: &str, replicas: usize) {
        self.apply(&manifests::service(name));
        self.apply(&manifests::stateful_set(name, replicas));
        self.wait_for_endpoints(name, replicas);
    }

    /// Like [`Self::stateful_set`], with a claim for each pod, and volumes to spare.
    pub fn stateful_set_with_claims(&self, name: &str, replicas: usize) {
        for number in 0..2 * replicas + 6 {
            self.apply(&manifests::volume(&format!(
                "{}-{name}-{number}",
                self.name
            )));
        }
        self.apply(&manifests::service(name));
        self.apply(&manifests::stateful_set_with_claims(name, replicas));
        self.wait_for_endpoints(name, replicas);
    }

    /// Deletes a pod with its claim, so that its StatefulSet makes both anew.
    pub fn replace_volume(&self, pod: &str) {
        self.delete("PersistentVolumeClaim", &format!("data-{pod}"));
        self.delete("Pod", pod);
    }

    /// Creates a Deployment and its Service, and waits until every pod is an endpoint.
    pub fn deployment(&self, name: &str, replicas: usize) {
        self.apply(&manifests::service(name));
        self.apply(&manifests::deployment(name, replicas));
        self.wait_for_endpoints(name, replicas);
    }

    /// The entries of a Service's EndpointSlices, ready or not.
    pub fn endpoints(&self, service: &str) -> Vec<Value> {
        let slices = collection_path("EndpointSlice", &self.name);
        let path = format!("{slices}?labelSelector=kubernetes.io/service-name%3D{service}");
        let list = self.cluster.try_request("GET", &path, None).expect(&path);
        let slices = list["items"].as_array().into_iter().flatten();
        let endpoints = slices.filter_map(|slice| slice["endpoints"].as_array());
        endpoints.flatten().cloned().collect()
    }

    #[track_caller]
    pub fn wait_for_endpoints(&self, service: &str, count: usize) {
        eventually(&format!("{count} endpoints of {service}"), || {
            let seen = self.endpoints(service).len();
            (seen == count).then_some(()).ok_or(seen.to_string())
        });
    }

    /// Holds any pod of this name unready, now or in the future, or lets it go.
    pub fn hold_unready(&self, pod: &str, held: bool) {
        let fault = format!("pods/{}/{pod}/unready", self.name);
        self.cluster.set_fault(&fault, held);
    }

    /// Keeps a pod from finishing once it is deleted, or lets it go. Meanwhile it still serves.
    pub fn hold_terminating(&self, pod: &str, held: bool) {
        let fault = format!("pods/{}/{pod}/terminating", self.name);
        self.cluster.set_fault(&fault, held);
    }

    /// Chooses the zone of the pods of this name that are scheduled from now on.
    pub fn pin_zone(&self, pod: &str, zone: &str) {
        let path = format!("pods/{}/{pod}/zone/{zone}", self.name);
        self.cluster.control("PUT", &path);
    }

    /// A kubeconfig for a new ServiceAccount that has only `rules`.
    pub fn service_account(&self, name: &str, rules: &[Value]) -> PathBuf {
        for object in manifests::service_account(name, rules) {
            self.apply(&object);
        }
        self.cluster.kubeconfig_for(&self.name, name)
    }

    /// Starts a watching sidecar with the least rights. It does not wait for a ring.
    pub fn sidecar(&self, ring: &str, flags: &[&str]) -> Process {
        let rules = [manifests::read_ring_rule(ring)];
        let mut command = self.sidecar_command(&format!("{ring}-reader"), &rules);
        Process::spawn(command.args(["--ring", ring]).args(flags))
    }

    /// Starts a sidecar as if in `pod`, with the right to confirm handoffs on pods.
    pub fn sidecar_in(&self, pod: &str, ring: &str, flags: &[&str]) -> Process {
        let rules = [
            manifests::read_ring_rule(ring),
            manifests::patch_pods_rule(),
        ];
        let mut command = self.sidecar_command(&format!("{ring}-member"), &rules);
        Process::spawn(
            command
                .env("POD_NAME", pod)
                .args(["--ring", ring])
                .args(flags),
        )
    }

    /// Starts a sidecar with the right to confirm in the ring's own ConfigMap.
    pub fn member_sidecar(&self, ring: &str, flags: &[&str]) -> Process {
        Process::spawn(self.member_command(ring).args(["--ring", ring]).args(flags))
    }

    /// The same, with no source yet.
    pub fn member_command(&self, ring: &str) -> Command {
        let rules = [
            manifests::read_ring_rule(ring),
            manifests::confirm_rule(ring),
        ];
        self.sidecar_command(&format!("{ring}-confirmer"), &rules)
    }

    fn sidecar_command(&self, account: &str, rules: &[Value]) -> Command {
        let mut command = self
            .cluster
            .hashring_as(&self.service_account(account, rules));
        command
            .env("POD_NAMESPACE", &self.name)
            .arg("sidecar")
            .args(["--listen=127.0.0.1:0", "--admin-listen=127.0.0.1:0"]);
        command
    }
}
