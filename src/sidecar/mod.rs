//! Following a ring beside an application, and the lookup API.

pub(crate) mod confirm;
pub(crate) mod current;
pub(crate) mod handoffs;
mod json_stream;
pub(crate) mod lookup_api;
pub(crate) mod request;
pub(crate) mod source;

use axum::Router;
use prometheus_client::registry::Registry;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use current::Current;

/// What each part of the sidecar is given to start with.
pub(crate) struct Context {
    pub current: Current,
    /// Cancelled on SIGTERM: stop accepting, and finish what is in flight.
    pub shutdown: CancellationToken,
    /// The process exits when these have ended, or after `--drain-timeout`.
    pub tasks: TaskTracker,
    /// Names get the prefix `hashring_sidecar_`.
    pub metrics: Registry,
    /// The routes of `--listen`.
    pub routes: Router,
}

impl Context {
    pub(crate) fn add_routes(&mut self, routes: Router) {
        self.routes = std::mem::take(&mut self.routes).merge(routes);
    }
}
