//! One cluster: its clients, its credentials and its faults.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};
use tempfile::{NamedTempFile, TempDir};

use super::local_cluster::{LocalCluster, programs};
use super::namespace::Namespace;
use crate::support::process::{hashring, run, try_run};
use crate::support::tools::in_checkout;
use crate::support::{eventually, http};

/// The Helm release, which also names the Deployment, the ServiceAccount and the Lease.
pub const RELEASE: &str = "hashring-operator";
pub const SYSTEM_NAMESPACE: &str = "hashring-system";

/// A new StatefulSet pod runs in `ZONES[ordinal % 3]`. Each zone has the nodes `<zone>-0` to
/// `<zone>-3`, in two racks that the label `example.com/rack` names.
pub const ZONES: [&str; 3] = ["zone-a", "zone-b", "zone-c"];

/// The chart in this checkout.
pub fn chart() -> String {
    let path = in_checkout("charts/hashring-operator");
    path.display().to_string()
}

/// A control plane of the test's own, which stops on drop.
pub struct Cluster {
    local: LocalCluster,
    home: TempDir,
    agent: ureq::Agent,
}

impl Cluster {
    /// A cluster with the chart installed. The operator runs once [`Self::operator`] is called.
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// Like [`Self::start`], with more arguments for `helm install`.
    pub fn start_with(helm_args: &[&str]) -> Self {
        let cluster = Self::bare();
        cluster.install(&chart(), helm_args);
        cluster
    }

    /// A cluster with nothing installed.
    pub fn bare() -> Self {
        Self::of_families(&["IPv4"])
    }

    /// Like [`Self::bare`], with `IPv4`, `IPv6` or both, the preferred one first.
    pub fn of_families(families: &[&str]) -> Self {
        Self {
            local: LocalCluster::up(families),
            home: TempDir::new().expect("a temporary folder"),
            agent: http(),
        }
    }

    /// Installs a chart folder or package under `restricted` Pod Security. Gives Helm's output.
    pub fn install(&self, chart: &str, helm_args: &[&str]) -> String {
        self.restricted_namespace(SYSTEM_NAMESPACE);
        let install = ["install", RELEASE, chart, "--namespace", SYSTEM_NAMESPACE];
        let output = self.helm(&[&install, helm_args].concat());
        self.wait_for_crd();
        output
    }

    /// Waits until HashRings are served, and makes the garbage collector aware of them.
    pub fn wait_for_crd(&self) {
        eventually("the HashRing API", || {
            self.try_request("GET", "/apis/hashring.dev/v1alpha1", None)
        });
        self.restart_controller_manager();
    }

    /// Creates a namespace, unless it exists, and waits until it can hold pods.
    pub fn namespace(&self, name: &str) -> Namespace<'_> {
        Namespace::create(self, name, json!({}))
    }

    /// A namespace that enforces `restricted` Pod Security, and warns of workloads that break it.
    pub fn restricted_namespace(&self, name: &str) -> Namespace<'_> {
        let labels = json!({
            "pod-security.kubernetes.io/enforce": "restricted",
            "pod-security.kubernetes.io/warn": "restricted",
        });
        Namespace::create(self, name, labels)
    }

    /// The admin's kubeconfig.
    pub fn kubeconfig(&self) -> &Path {
        Path::new(self.local.announced("kubeconfig"))
    }

    /// The API server's URL.
    pub fn server(&self) -> &str {
        self.local.announced("server")
    }

    /// The path of the certificate that the API server's is checked against.
    pub fn certificate_authority(&self) -> &str {
        self.local.announced("certificateAuthority")
    }

    /// A kubeconfig, in JSON, with a ServiceAccount's token and namespace, as its pods have.
    pub fn kubeconfig_for(&self, namespace: &str, service_account: &str) -> PathBuf {
        let path =
            format!("/api/v1/namespaces/{namespace}/serviceaccounts/{service_account}/token");
        let lifetime = json!({"spec": {"expirationSeconds": 24 * 60 * 60}});
        let issued = self.try_request("POST", &path, Some(&lifetime));
        let token = &issued.expect("a token is issued")["status"]["token"];
        let kubeconfig = json!({
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "pod",
            "contexts": [{
                "name": "pod",
                "context": {"cluster": "local", "user": "pod", "namespace": namespace},
            }],
            "users": [{"name": "pod", "user": {"token": token}}],
            "clusters": [{"name": "local", "cluster": {
                "server": self.server(),
                "certificate-authority": self.certificate_authority(),
            }}],
        });
        let file = NamedTempFile::new_in(&self.home).expect("a temporary file");
        std::fs::write(&file, kubeconfig.to_string()).expect("the kubeconfig is written");
        file.keep().expect("the kubeconfig is kept").1
    }

    /// `kubectl` or `helm` as the admin, with none of the user's own settings.
    pub fn client(&self, program: &str) -> Command {
        self.confine(Command::new(programs().join(program)), self.kubeconfig())
    }

    /// The binary under test, with none of the user's own settings.
    pub fn hashring_as(&self, kubeconfig: &Path) -> Command {
        self.confine(hashring(), kubeconfig)
    }

    fn confine(&self, mut command: Command, kubeconfig: &Path) -> Command {
        command
            .env_clear()
            .env("HOME", self.home.path())
            .env("KUBECONFIG", kubeconfig);
        command
    }

    #[track_caller]
    pub fn kubectl(&self, args: &[&str]) -> String {
        run(self.client("kubectl").args(args))
    }

    /// Standard output, or on failure standard error.
    pub fn try_kubectl(&self, args: &[&str], stdin: impl AsRef<[u8]>) -> Result<String, String> {
        try_run(self.client("kubectl").args(args), stdin.as_ref())
    }

    #[track_caller]
    pub fn helm(&self, args: &[&str]) -> String {
        run(self.client("helm").args(args))
    }

    /// The status and body of an API call as the admin. A `PATCH` is a merge patch, and a body that
    /// is not JSON comes back as a string.
    pub fn request(&self, method: &str, path: &str, body: Option<&Value>) -> (u16, Value) {
        let content_type = match method {
            "PATCH" => "application/merge-patch+json",
            _ => "application/json",
        };
        self.send(method, path, content_type, body)
    }

    /// Like [`Self::request`], with the server's message as the error.
    pub fn try_request(
        &self,
        method: &str,
        path: &str,
        body: Option<&Value>,
    ) -> Result<Value, String> {
        outcome(self.request(method, path, body))
    }

    /// Applies an object on the server side, taking over fields that others have set.
    pub(super) fn apply_at(&self, path: &str, object: &Value) -> Result<Value, String> {
        let path = format!("{path}?fieldManager=test&force=true&fieldValidation=Strict");
        outcome(self.send("PATCH", &path, "application/apply-patch+yaml", Some(object)))
    }

    fn send(
        &self,
        method: &str,
        path: &str,
        content_type: &str,
        body: Option<&Value>,
    ) -> (u16, Value) {
        let request = ureq::http::Request::builder()
            .method(method)
            .uri(format!("{}{path}", self.local.announced("control")))
            .header("content-type", content_type)
            .body(body.map(Value::to_string).unwrap_or_default())
            .expect(path);
        let mut response = self.agent.run(request).expect(path);
        let unlimited = response.body_mut().with_config().limit(u64::MAX);
        let text = unlimited.read_to_string().expect(path);
        let body = serde_json::from_str(&text).unwrap_or(Value::String(text));
        (response.status().as_u16(), body)
    }

    /// Kills the API server.
    pub fn stop_api_server(&self) {
        self.set_fault("api-server/stopped", true);
    }

    /// Starts the API server on the same port and data, and waits until it is ready.
    pub fn start_api_server(&self) {
        self.set_fault("api-server/stopped", false);
    }

    /// Its pods turn unready, none starts there, and deleted ones stay terminating.
    pub fn stop_zone(&self, zone: &str) {
        self.set_fault(&format!("zones/{zone}/stopped"), true);
    }

    pub fn start_zone(&self, zone: &str) {
        self.set_fault(&format!("zones/{zone}/stopped"), false);
    }

    pub fn restart_controller_manager(&self) {
        self.control("POST", "controller-manager/restart");
    }

    pub(super) fn set_fault(&self, fault: &str, on: bool) {
        self.control(if on { "PUT" } else { "DELETE" }, fault);
    }

    pub(super) fn control(&self, method: &str, path: &str) {
        self.try_request(method, &format!("/control/{path}"), None)
            .expect(path);
    }
}

fn outcome((status, body): (u16, Value)) -> Result<Value, String> {
    match (status, body["message"].as_str()) {
        (200..300, _) => Ok(body),
        (_, Some(message)) => Err(message.to_owned()),
        (_, None) => Err(format!("{status}: {body}")),
    }
}
