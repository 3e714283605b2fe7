//! The operator as a local process that stands in for a pod of the installed Deployment.

use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::Value;

use super::cluster::{Cluster, RELEASE, SYSTEM_NAMESPACE};
use super::resources::object_path;
use crate::support::process::Process;

impl Cluster {
    /// Starts one more replica. It does not wait for it to get ready.
    pub fn operator(&self) -> Process {
        self.operator_with(|_| {})
    }

    /// Like [`Self::operator`]. Flags that `adjust` adds override the chart's.
    pub fn operator_with(&self, adjust: impl FnOnce(&mut Command)) -> Process {
        let mut command = self.operator_command(SYSTEM_NAMESPACE, RELEASE);
        adjust(command.arg("--admin-listen=127.0.0.1:0"));
        Process::spawn(&mut command)
    }

    /// Exactly what a pod of that Deployment would run, its port included.
    pub fn operator_command(&self, namespace: &str, name: &str) -> Command {
        static STARTED: AtomicUsize = AtomicUsize::new(0);
        let pod_name = format!("{name}-{}", STARTED.fetch_add(1, Ordering::Relaxed));

        let path = object_path("Deployment", namespace, name);
        let deployment = self.try_request("GET", &path, None);
        let pod = &deployment.expect("the operator is installed")["spec"]["template"]["spec"];
        let container = &pod["containers"][0];

        let kubeconfig = self.kubeconfig_for(namespace, text(&pod["serviceAccountName"]));
        let mut command = self.hashring_as(&kubeconfig);
        command.args(container["args"].as_array().expect("args").iter().map(text));
        for variable in container["env"].as_array().expect("env") {
            let value = match variable["valueFrom"]["fieldRef"]["fieldPath"].as_str() {
                Some("metadata.name") => &pod_name,
                Some("metadata.namespace") => namespace,
                _ => text(&variable["value"]),
            };
            command.env(text(&variable["name"]), value);
        }
        command
    }
}

fn text(value: &Value) -> &str {
    value.as_str().expect("a string in the Deployment")
}
