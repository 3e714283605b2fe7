//! The memory budget.
//!
//! What is in use is read from the allocator, so nothing goes uncounted. As it grows:
//!
//! 1. Nothing more is taken [`Ahead`](Use::Ahead) of need, and new large requests wait.
//! 2. So do large replies. Whatever waits too long is refused.
//! 3. So do new clients and requests. Replies are dropped for clients that hold many already.
//! 4. No socket is read.
//!
//! While anything waits, connections that hold memory and stand still are closed.

use std::future::poll_fn;
use std::path::Path;
use std::pin::Pin;
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use parking_lot::Mutex;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use tokio::time::{Instant, Sleep, sleep};

/// For the code, the stacks and the runtime.
const FIXED: usize = 12 << 20;
/// Requests get this much even if that passes the limit, or none would ever be served.
const LEAST_ROOM: usize = 8 << 20;
const RETRY: Duration = Duration::from_millis(5);
/// How long a message waits for memory.
const LONGEST_WAIT: Duration = Duration::from_secs(2);
/// How long a connection may stand still while others wait for memory.
pub(super) const GRACE: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug)]
struct Budget {
    allocated: fn() -> usize,
    capacity: usize,
}

static BUDGET: OnceLock<Budget> = OnceLock::new();
static RING: AtomicUsize = AtomicUsize::new(0);
static NEXT_RING: AtomicUsize = AtomicUsize::new(0);
static LAST_WAIT: Mutex<Option<Instant>> = Mutex::new(None);

#[derive(Clone, Copy)]
pub(crate) enum Use {
    /// More work: deep pipelines, and large requests. It must leave room for the replies that end it.
    Ahead,
    /// One large message.
    Message,
    /// A new client.
    Admission,
    Read,
}

/// Until this is called, everything fits. Call it before any thread starts.
pub(crate) fn start(limit: usize, allocated: fn() -> usize) {
    // An eighth is for the allocator's slack, and for socket buffers, which a container pays for too.
    let capacity = (limit - limit / 8).saturating_sub(FIXED);
    BUDGET.get_or_init(|| Budget {
        allocated,
        capacity,
    });
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    keep_little_free_memory(limit);
}

/// Left to itself, glibc keeps freed blocks of up to 32 MiB, and gives each thread a heap whose free
/// space no other can use. Both stay resident: see docs/performance.md for what that comes to.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
fn keep_little_free_memory(limit: usize) {
    // Threads wait for each other on a shared heap, so a large limit has several.
    let heaps = 1 + (limit >> 30).min(255) as libc::c_int;
    #[allow(unsafe_code)]
    // SAFETY: `mallopt` takes two integers, and locks what it changes.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 128 << 10);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 1 << 20);
        libc::mallopt(libc::M_ARENA_MAX, heaps);
    }
}

/// Keeps room for the ring, and for building the next beside it.
pub(crate) fn reserve_for_rings(held: usize, next: usize) {
    let fits = |rings| {
        BUDGET
            .get()
            .is_none_or(|budget| rings + LEAST_ROOM <= budget.capacity)
    };
    if fits(RING.swap(held, Relaxed) + NEXT_RING.swap(next, Relaxed)) && !fits(held + next) {
        tracing::warn!(
            mib = (held + next) >> 20,
            "a change of this ring may take more memory than --memory-limit leaves"
        );
    }
}

/// The most that may be allocated, with and without the rings. Small requests go on while one is built.
fn ceiling(budget: &Budget, purpose: Use) -> (usize, usize) {
    let (held, next) = (RING.load(Relaxed), NEXT_RING.load(Relaxed));
    let room = budget.capacity.saturating_sub(held + next).max(LEAST_ROOM);
    let (rings, room) = match purpose {
        Use::Ahead => (held, room / 8 * 5),
        Use::Message => (held, room / 8 * 7),
        Use::Admission => (held + next, room / 16 * 15),
        Use::Read => (held + next, room),
    };
    (rings + room, room)
}

pub(crate) fn fits(purpose: Use, bytes: usize) -> bool {
    BUDGET.get().is_none_or(|budget| {
        (budget.allocated)().saturating_add(bytes) <= ceiling(budget, purpose).0
    })
}

/// Whether a large request may begin.
pub(crate) fn admits_request(bytes: usize) -> bool {
    fits(Use::Ahead, 0) || leaves_room_for_replies(bytes)
}

/// Whether a request is so small beside that room that it may take some.
pub(crate) fn leaves_room_for_replies(bytes: usize) -> bool {
    fits(Use::Message, bytes.saturating_mul(8))
}

/// Whether so much of a message can be copied, with the bookkeeping for so many pieces of it.
pub(crate) fn fits_copy(bytes: usize, pieces: usize) -> bool {
    let cost = bytes + 128 * pieces;
    cost < 64 << 10 || fits(Use::Message, cost)
}

/// Runs an allocation for a message if it fits, so that no two threads take the same room.
pub(crate) fn allocate<T>(bytes: usize, allocation: impl FnOnce() -> T) -> Option<T> {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock();
    fits(Use::Message, bytes).then(allocation)
}

pub(crate) fn register(registry: &mut Registry) {
    if let Some(budget) = BUDGET.get() {
        registry.register_collector(Box::new(*budget));
    }
}

impl Collector for Budget {
    fn encode(&self, mut encoder: DescriptorEncoder) -> std::fmt::Result {
        for (name, help, bytes) in [
            (
                "memory_used_bytes",
                "What is allocated.",
                (self.allocated)(),
            ),
            (
                "memory_budget_bytes",
                "What may be, within --memory-limit.",
                ceiling(self, Use::Read).0,
            ),
        ] {
            let mut gauge = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
            gauge.encode_gauge(&(bytes as f64))?;
        }
        Ok(())
    }
}

/// Whether something is waiting for memory, or has just been refused it.
pub(crate) fn is_short() -> bool {
    LAST_WAIT.lock().is_some_and(|last| last.elapsed() < GRACE)
}

pub(crate) fn note_shortage() {
    *LAST_WAIT.lock() = Some(Instant::now());
}

#[derive(Debug, thiserror::Error)]
#[error("the sidecar has no memory for it within its --memory-limit")]
pub(crate) struct Exhausted;

/// One connection's wait for memory. Shortages are rare, so it polls.
#[derive(Debug, Default)]
pub(crate) struct Wait {
    current: Option<(Instant, Pin<Box<Sleep>>)>,
    earlier: Duration,
}

impl Wait {
    pub(crate) fn is_waiting(&self) -> bool {
        self.current.is_some()
    }

    /// How long it has ever waited.
    pub(crate) fn total(&self) -> Duration {
        (self.current.as_ref()).map_or(self.earlier, |(since, _)| self.earlier + since.elapsed())
    }

    pub(super) fn stop(&mut self) {
        if let Some((since, _)) = self.current.take() {
            self.earlier += since.elapsed();
        }
    }

    /// Repeats an attempt to find room for a message of `bytes`, while there is hope.
    pub(crate) fn poll<T>(
        &mut self,
        context: &mut Context<'_>,
        bytes: usize,
        mut attempt: impl FnMut() -> Option<T>,
    ) -> Poll<Result<T, Exhausted>> {
        loop {
            let is_hopeless = || {
                BUDGET
                    .get()
                    .is_some_and(|budget| bytes > ceiling(budget, Use::Message).1)
                    || self.total() > self.earlier + LONGEST_WAIT
            };
            let outcome = attempt().ok_or(Exhausted);
            if outcome.is_ok() || is_hopeless() {
                self.stop();
                return Poll::Ready(outcome);
            }
            note_shortage();
            let (_, timer) =
                (self.current).get_or_insert_with(|| (Instant::now(), Box::pin(sleep(RETRY))));
            ready!(timer.as_mut().poll(context));
            timer.as_mut().reset(Instant::now() + RETRY);
        }
    }
}

/// Waits until a new client or request may be taken.
pub(crate) async fn admit() -> Result<(), Exhausted> {
    let mut wait = Wait::default();
    poll_fn(|context| wait.poll(context, 0, || fits(Use::Admission, 0).then_some(()))).await
}

/// The container's limit, or else the machine's memory.
pub(crate) fn default_limit() -> usize {
    let read = |path| std::fs::read_to_string(path).unwrap_or_default();
    let machine = read("/proc/meminfo")
        .split_whitespace()
        .nth(1)
        .and_then(|kib| kib.parse::<usize>().ok()?.checked_mul(1024));
    let container = cgroup_limit(&read("/proc/self/cgroup"), Path::new("/sys/fs/cgroup"));
    machine
        .into_iter()
        .chain(container)
        .min()
        .unwrap_or(usize::MAX)
}

/// The least limit of the process's groups and those above them, such as its pod's.
fn cgroup_limit(memberships: &str, mount: &Path) -> Option<usize> {
    let limits = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (root, file) = match controllers {
            "" => (mount.to_owned(), "memory.max"),
            "memory" => (mount.join("memory"), "memory.limit_in_bytes"),
            _ => return None,
        };
        let limit = |group: &Path| {
            std::fs::read_to_string(root.join(group).join(file))
                .ok()?
                .trim()
                .parse()
                .ok()
        };
        Path::new(group.trim_start_matches('/'))
            .ancestors()
            .filter_map(limit)
            .min()
    };
    memberships.lines().filter_map(limits).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_is_the_least_on_the_way_up_in_either_version_of_cgroups() {
        let mount = tempfile::tempdir().unwrap();
        let limit = |memberships| cgroup_limit(memberships, mount.path());
        assert_eq!(limit("0::/\n"), None);
        for (file, value) in [
            ("memory.max", "900\n"),
            ("pod/memory.max", "500\n"),
            ("pod/container/memory.max", "max\n"),
            ("memory/memory.limit_in_bytes", "700\n"),
        ] {
            let path = mount.path().join(file);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, value).unwrap();
        }
        assert_eq!(limit("0::/\n"), Some(900));
        assert_eq!(limit("0::/pod/container\n"), Some(500));
        // Version 1 names the host's path, and mounts the container's own group at the root.
        assert_eq!(
            limit("5:cpu,cpuacct:/pod\n4:memory:/kubepods/x\n"),
            Some(700)
        );
    }
}
