//! An admission webhook that takes connections and never answers.

use std::net::TcpListener;

use serde_json::json;

use super::namespace::Namespace;
use crate::support::wait_until;

pub struct SilentWebhook(TcpListener);

impl SilentWebhook {
    /// Hangs every write to these `resources` in a namespace. `condition` is CEL, and narrows that.
    pub fn over(namespace: &Namespace, resources: &[&str], condition: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").expect("a loopback port");
        let url = format!(
            "https://{}",
            listener.local_addr().expect("a bound address")
        );
        let probe = format!("probe-{}", namespace.name);
        let applies = format!(
            "request.?namespace.orValue('') == '{}' && request.resource.resource in {resources:?} && ({condition})",
            namespace.name
        );
        let webhook = |name: &str, timeout: u8, applies: &str| {
            json!({
                "name": format!("{name}.example.com"),
                "clientConfig": {"url": url},
                "rules": [{"apiGroups": ["*"], "apiVersions": ["*"], "resources": ["*"], "operations": ["CREATE", "UPDATE"]}],
                "matchConditions": [{"name": "applies", "expression": applies}],
                "timeoutSeconds": timeout,
                "sideEffects": "None",
                "admissionReviewVersions": ["v1"],
            })
        };
        let is_probe = format!("request.?name.orValue('') == '{probe}'");
        namespace.apply(&json!({
            "apiVersion": "admissionregistration.k8s.io/v1",
            "kind": "ValidatingWebhookConfiguration",
            "metadata": {"name": namespace.name},
            "webhooks": [webhook("probe", 1, &is_probe), webhook("silent", 30, &applies)],
        }));
        wait_until("the webhook to be in force", || {
            let dry_run = ["create", "configmap", &probe, "--dry-run=server"];
            namespace.try_kubectl(&dry_run, "").is_err()
        });
        Self(listener)
    }
}
