//! The parts of a HashRing's status that need attention.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Condition;
use serde::Serialize;

use crate::api::HashRing;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Notice {
    pub severity: Severity,
    pub title: String,
    pub message: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(crate) enum Severity {
    Error,
    Warning,
    Info,
}

impl Notice {
    pub(crate) fn new(severity: Severity, title: &str, message: impl Into<String>) -> Self {
        Self {
            severity,
            title: title.into(),
            message: message.into(),
        }
    }

    /// The gravest first.
    pub(crate) fn all_of(resource: &HashRing) -> Vec<Self> {
        let status = resource.status.as_ref();
        let conditions = status.iter().flat_map(|status| &status.conditions);
        let mut notices: Vec<Self> = conditions.filter_map(Self::of_condition).collect();
        if status.map(|status| status.observed_generation) < resource.metadata.generation {
            let message =
                "the operator has not seen this spec yet; if that lasts, check that it is running";
            notices.push(Self::new(Severity::Warning, "Unobserved", message));
        }
        if resource.spec.paused {
            let message = "spec.paused freezes ownership; health is still published";
            notices.push(Self::new(Severity::Info, "Paused", message));
        }
        notices.sort_by_key(|notice| notice.severity);
        // Ready often repeats the condition that is to blame.
        notices.dedup_by(|later, earlier| later.message == earlier.message);
        notices
    }

    fn of_condition(condition: &Condition) -> Option<Self> {
        let (severity, title) = match (condition.type_.as_str(), condition.status == "True") {
            ("Ready", false) => (Severity::Error, "Not ready"),
            ("Stalled", true) => (Severity::Error, "Stalled"),
            ("Degraded", true) => (Severity::Warning, "Degraded"),
            ("Reconciling", true) => (Severity::Info, "Reconciling"),
            _ => return None,
        };
        let message = match condition.message.as_str() {
            "" => condition.reason.clone(),
            message => format!("{}: {message}", condition.reason),
        };
        Some(Self::new(severity, title, message))
    }
}
