//! The limit on open files, shared out so that clients can starve neither the connections to
//! members nor the probes.

use std::sync::LazyLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use prometheus_client::metrics::gauge::Gauge;

/// For the probes, the API server, files, and clients that are being refused.
const RESERVED: usize = 64;

static OPEN: AtomicUsize = AtomicUsize::new(0);

/// The hard limit. The usual soft one, 1,024, is below the proxies' own limits on connections.
static LIMIT: LazyLock<usize> = LazyLock::new(|| {
    let raised = rlimit::increase_nofile_limit(u64::MAX);
    let limit = raised.or_else(|_| rlimit::Resource::NOFILE.get_soft());
    limit.map_or(usize::MAX, |limit| limit as usize)
});

pub(crate) fn file_limit() -> usize {
    *LIMIT
}

pub(super) fn has_room() -> bool {
    OPEN.load(Relaxed) < LIMIT.saturating_sub(RESERVED)
}

/// A quarter is kept for the members.
pub(super) fn has_room_for_client() -> bool {
    OPEN.load(Relaxed) < LIMIT.saturating_sub(RESERVED) / 4 * 3
}

/// Counts a socket for as long as it exists, in a listener's gauge too.
pub(super) struct Counted(Option<Gauge>);

impl Counted {
    pub(super) fn new(gauge: Option<Gauge>) -> Self {
        OPEN.fetch_add(1, Relaxed);
        gauge.as_ref().map(Gauge::inc);
        Self(gauge)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        OPEN.fetch_sub(1, Relaxed);
        self.0.as_ref().map(Gauge::dec);
    }
}
