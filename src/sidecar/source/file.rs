//! A ring in a file.
//!
//! The kubelet updates a mounted ConfigMap by swapping a symlink above the file, which a file watch
//! misses. Polling what the path resolves to sees that, a rename and a rewrite alike.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;

use crate::input::{self, ring_file};
use crate::sidecar::current::Current;

const POLL_INTERVAL: Duration = Duration::from_millis(100);

pub(crate) async fn follow(path: PathBuf, current: Current) {
    let mut seen = None;
    loop {
        let version = Some(version_of(&path));
        if version != seen {
            seen = version;
            let (path, current) = (path.clone(), current.clone());
            let load = move || {
                let read = input::read_text(&path).and_then(ring_file::parse);
                current.offer(read.with_context(|| input::describe(&path)));
            };
            let _ = tokio::task::spawn_blocking(load).await;
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

fn version_of(path: &Path) -> Option<(u64, u64, i64, i64)> {
    let file = std::fs::metadata(path).ok()?;
    Some((file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
}
