//! Reading afresh what a costly decision rests on, since a watch can lag or go silent. The answers
//! go into the caches.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use kube::api::ListParams;
use tokio::sync::Notify;

use super::watch::{RingResource, SERVICE_LABEL, Slice};
use super::write::Writer;
use crate::membership::{Claim, Pod};
use crate::process::cluster::{CallError, call};

/// A whole zone can return at once.
const CONCURRENT_READS: usize = 16;

/// If it is not, the cache now has the newer one, which wakes the ring again.
pub(super) async fn spec_is_current(writer: &Writer) -> Result<bool, CallError> {
    let Some(live) = writer
        .objects::<RingResource>()
        .get(&writer.ring.key.name)
        .await?
    else {
        return Ok(false);
    };
    let current = live.value == writer.ring.value;
    writer.context.world.lock().rings.put(live);
    Ok(current)
}

pub(super) async fn endpoints(
    writer: &Writer,
    service: &str,
    reader: &Arc<Notify>,
) -> Result<(), CallError> {
    let (world, group) = (&writer.context.world, writer.ring.key.sibling(service));
    let cached = world.lock().slices.read_group(&group, reader);
    let params = ListParams::default().labels(&format!("{SERVICE_LABEL}={service}"));
    let (live, _) = call(writer.objects::<Slice>().list(params)).await?;

    let slices = &mut world.lock().slices;
    cached
        .iter()
        .filter(|held| live.iter().all(|slice| slice.key != held.key))
        .for_each(|gone| slices.delete(gone));
    live.into_iter().for_each(|slice| slices.put(slice));
    Ok(())
}

/// These pods and their claims. Lists by name need no right beyond those of the watches.
pub(super) async fn storage(writer: &Writer, pods: Vec<String>) -> Result<(), CallError> {
    let world = &writer.context.world;
    let by_name = |name: &str| ListParams::default().fields(&format!("metadata.name={name}"));
    let read = |name: String| async move {
        for pod in call(writer.objects::<Pod>().list(by_name(&name))).await?.0 {
            let may_read = world.lock().may_read_claims(&pod.key.namespace);
            for claim in pod.value.claims.iter().filter(|_| may_read) {
                for claim in call(writer.objects::<Claim>().list(by_name(claim)))
                    .await?
                    .0
                {
                    world.lock().claims.put(claim);
                }
            }
            world.lock().pods.put(pod);
        }
        Ok(())
    };
    let reads = futures::stream::iter(pods).map(read);
    reads.buffer_unordered(CONCURRENT_READS).try_collect().await
}
