//! Noticing that an open stream's key has another owner.

use std::time::Duration;

use crate::ring::Ring;
use crate::sidecar::current::Current;

/// Ends once the key has been led by another member for `grace`. Health moves no key, and a stream
/// that had failed over stays if the key comes to the member that it is on.
pub(super) async fn wait(
    current: &Current,
    key: &[u8],
    member: String,
    first_owner: Option<&str>,
    grace: Duration,
) {
    let has_moved = |(): &()| {
        let owner = current.get().and_then(|ring| owner(&ring, key));
        owner.is_some_and(|owner| owner != member && Some(&*owner) != first_owner)
    };
    let mut changes = current.changes();
    loop {
        drop(changes.wait_for(has_moved).await);
        let is_back = async { drop(changes.wait_for(|it| !has_moved(it)).await) };
        if tokio::time::timeout(grace, is_back).await.is_err() {
            return;
        }
    }
}

pub(super) fn owner(ring: &Ring, key: &[u8]) -> Option<String> {
    Some(ring.lookup(key).primary()?.name.clone())
}
