//! Consistent hashing as a Kubernetes primitive.
//!
//! The `hashring` binary holds the operator, the sidecar and the command line. This library is for
//! programs that would rather route for themselves: it reads the `ring.json` that the operator
//! publishes and answers lookups exactly as a sidecar does. With `default-features = false` it
//! needs neither Kubernetes nor an async runtime.
//!
//! ```
//! use hashring_operator::ring::{Ring, State};
//!
//! # let json = include_bytes!("../examples/ring.json");
//! // `json` is the `ring.json` key of the ring's ConfigMap.
//! let ring = Ring::from_json(json)?;
//!
//! let replicas = ring.lookup(b"user:42");
//! let mut zones: Vec<&str> = replicas.iter().map(|member| member.zone.as_str()).collect();
//! zones.sort();
//! assert_eq!(zones, ["a", "b", "c"]);
//! assert_eq!(replicas.quorum(), 2);
//!
//! // Ownership says nothing about health: a member that is down keeps its keys.
//! let serving = replicas.iter().find(|member| member.state == State::Up);
//! assert!(serving.is_some_and(|member| member.address.is_some()));
//! # Ok::<(), hashring_operator::ring::Error>(())
//! ```

// Each module imports only from those above it.
#[cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]
pub mod ring;

#[cfg(feature = "cli")]
mod placement;

#[cfg(feature = "cli")]
mod membership;

#[cfg(feature = "cli")]
mod handoff;

#[cfg(feature = "cli")]
mod api;

#[cfg(feature = "cli")]
mod report;

#[cfg(feature = "cli")]
mod input;

#[cfg(feature = "cli")]
mod process;

#[cfg(feature = "cli")]
mod operator;

#[cfg(feature = "cli")]
mod net;

#[cfg(feature = "cli")]
mod sidecar;

#[cfg(feature = "cli")]
mod proxy;

#[cfg(feature = "cli")]
mod view;

#[cfg(feature = "cli")]
mod cli;

/// The entry point of the `hashring` binary. Not part of the library's interface.
#[cfg(feature = "cli")]
#[doc(hidden)]
pub use cli::main;
