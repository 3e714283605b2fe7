//! What the memcached and Redis proxies share.
//!
//! ```text
//! client ─► Protocol ─► Pipeline ─► Exchange ─┬─► Link ─► server
//!           parses,     keeps a     asks the  ├─► Link ─► server
//!           splits      client's    replicas  └─► Link ─► server
//!           and merges  order       of a key
//! ```
//!
//! Most of a proxy's time goes to system calls, so the design is about making few. Each thread runs
//! one [`worker::Worker`] for each protocol. It owns its clients and a connection to each server,
//! so a request crosses no lock or channel, and all that its clients have for a server leaves in
//! one write.
//!
//! Sharing connections sets one rule for the protocols: forward only what is certain to get
//! exactly the expected replies. Anything else would hand one client's data to another.

mod batching;
mod client;
pub(super) mod credentials;
mod dial;
pub(super) mod exchange;
pub(super) mod failure;
pub(super) mod framing;
mod link;
pub(super) mod listener;
pub(super) mod metrics;
mod options;
mod pipeline;
mod pool;
#[cfg(test)]
pub(super) mod properties;
pub(super) mod protocol;
pub(super) mod route;
#[cfg(test)]
pub(super) mod testing;
mod wakeups;
mod worker;

pub(super) use options::Options;
