//! Reading afresh what a costly decision rests on, since a watch can lag or go silent. The answers
//! go into the caches.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use k8s_openapi::api::discovery::v1::EndpointSlice;
use kube::api::ListParams;
use tokio::sync::Notify;

use super::watch::{LooseHashRing, LoosePod, RingResource, SERVICE_LABEL, Versioned};
use super::write::Writer;
use crate::membership::Pod;
use crate::process::cluster::{CallError, call};

/// A whole zone can return at once.
const CONCURRENT_READS: usize = 16;

/// If it is not, the cache now has the newer one, which wakes the ring again.
pub(super) async fn spec_is_current(writer: &Writer<'_>) -> Result<bool, CallError> {
    let live = call(writer.api::<LooseHashRing>().get(&writer.ring.key.name)).await?;
    let live = Versioned::<RingResource>::of(live);
    let current = live.value == writer.ring.value;
    writer.context.world.lock().rings.put(live);
    Ok(current)
}

pub(super) async fn endpoints(
    writer: &Writer<'_>,
    service: &str,
    reader: &Arc<Notify>,
) -> Result<(), CallError> {
    let (world, group) = (&writer.context.world, writer.ring.key.sibling(service));
    let cached = world.lock().slices.read_group(&group, reader);
    let params = ListParams::default().labels(&format!("{SERVICE_LABEL}={service}"));
    let live = call(writer.api::<EndpointSlice>().list(&params)).await?;
    let live: Vec<_> = live.into_iter().map(Versioned::of).collect();

    let slices = &mut world.lock().slices;
    cached
        .iter()
        .filter(|held| live.iter().all(|slice| slice.key != held.key))
        .for_each(|gone| slices.delete(gone));
    live.into_iter().for_each(|slice| slices.put(slice));
    Ok(())
}

/// These pods and their claims. Lists by name need no right beyond those of the watches.
pub(super) async fn storage(writer: &Writer<'_>, pods: Vec<String>) -> Result<(), CallError> {
    let world = &writer.context.world;
    let by_name = |name: &str| ListParams::default().fields(&format!("metadata.name={name}"));
    let read = |name: String| async move {
        for pod in call(writer.api::<LoosePod>().list(&by_name(&name))).await? {
            let pod = Versioned::<Pod>::of(pod);
            let may_read = !world.lock().claims.is_forbidden(&pod.key.namespace);
            for claim in pod.value.claims.iter().filter(|_| may_read) {
                let claims = writer.api::<PersistentVolumeClaim>();
                for claim in call(claims.list_metadata(&by_name(claim))).await? {
                    world.lock().claims.put(Versioned::of(claim));
                }
            }
            world.lock().pods.put(pod);
        }
        Ok(())
    };
    let reads = futures::stream::iter(pods).map(read);
    reads.buffer_unordered(CONCURRENT_READS).try_collect().await
}
