//! The sidecar's HTTP and gRPC proxy, run as the real binary between clients and servers on loopback.

#[path = "../support/mod.rs"]
mod support;

mod fixtures;

mod bounded_loads;
mod failover;
mod fences;
mod flags;
mod forwarding;
mod grpc;
mod hot_keys;
mod http2;
mod limits;
mod memory;
mod real_peers;
mod ring_changes;
mod routing;
mod streaming;
mod tls;
