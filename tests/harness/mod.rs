//! A real Kubernetes control plane for each test, with the chart installed by the real Helm.
//!
//! No container runs. Nodes are simulated, and the operator and sidecars are local processes that
//! have the arguments and the permissions of their pods. Pod addresses are made up: dial them only
//! inside [`in_private_network`].

// Each test binary uses its own part of this module.
#![allow(dead_code, unused_imports)]

mod cluster;
mod local_cluster;
pub mod manifests;
mod members;
mod namespace;
mod operator;
mod private_network;
mod resources;
mod webhook;

pub use cluster::{Cluster, RELEASE, SYSTEM_NAMESPACE, ZONES, chart};
pub use local_cluster::programs;
pub use members::Members;
pub use namespace::Namespace;
pub use private_network::in_private_network;
pub use webhook::SilentWebhook;
