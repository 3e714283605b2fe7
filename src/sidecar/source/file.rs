//! A ring in a file.

use std::path::PathBuf;
use std::time::Duration;

use crate::input::{self, ring_file};
use crate::process::reload::version_of;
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
                current.offer(&input::describe(&path), read);
            };
            let _ = tokio::task::spawn_blocking(load).await;
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
