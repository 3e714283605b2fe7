//! Following the files of a mounted Secret as it is renewed.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;

const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// Loads a value now, and again whenever one of its files changes. If that fails, as between the
/// writes of a key and of its certificate, the last value stays.
pub(crate) fn follow<'a, T: Send + Sync + 'static>(
    what: &'static str,
    files: impl IntoIterator<Item = &'a PathBuf>,
    load: impl Fn() -> anyhow::Result<T> + Send + 'static,
) -> anyhow::Result<Arc<ArcSwap<T>>> {
    let files: Vec<PathBuf> = files.into_iter().cloned().collect();
    let versions = move || {
        files
            .iter()
            .map(|file| version_of(file))
            .collect::<Vec<_>>()
    };
    let mut seen = versions();
    let value = Arc::new(ArcSwap::from_pointee(load()?));
    let shared = value.clone();
    std::thread::Builder::new().spawn(move || {
        loop {
            std::thread::sleep(POLL_INTERVAL);
            if std::mem::replace(&mut seen, versions()) == seen {
                continue;
            }
            match load() {
                Ok(new) => {
                    shared.store(Arc::new(new));
                    tracing::info!("reloaded {what}");
                }
                Err(error) => tracing::warn!(
                    cause = format!("{error:#}"),
                    "cannot reload {what}, so nothing changes"
                ),
            }
        }
    })?;
    Ok(value)
}

/// The kubelet updates a mounted file by swapping a symlink above it, which a file watch misses.
/// This changes with that, a rename and a rewrite alike.
pub(crate) fn version_of(path: &Path) -> Option<(u64, u64, i64, i64)> {
    let file = std::fs::metadata(path).ok()?;
    Some((file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
}
