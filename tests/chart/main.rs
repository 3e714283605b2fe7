//! The Helm chart, the plain manifests and the examples, and the local cluster that they run on.

#[path = "../harness/mod.rs"]
mod harness;
#[path = "../support/mod.rs"]
mod support;

mod credentials;
mod examples;
mod files;
mod lifecycle;
mod local_cluster;
mod monitoring;
mod permissions;
mod policy;
mod rings;
mod values;
