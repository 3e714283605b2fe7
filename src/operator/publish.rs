//! Writing a ring's ConfigMap, and what to make of it when that fails.

use std::sync::Arc;
use std::time::Duration;

use super::decide::{Event, Problem, now};
use super::failure::Failure;
use super::published::{Contents, Published};
use super::recover::Found;
use super::watch::{Key, RingResource, StoredRing};
use super::write::Writer;
use crate::membership::Moment;
use crate::placement::{CONFIG_MAP_BYTES, PlanError};
use crate::process::cluster::CallError;

/// A shorter failure, as when the API server restarts, is not worth a condition.
const BRIEF_FAILURE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Publisher {
    failing_since: Option<Moment>,
}

impl Publisher {
    pub(super) async fn publish(
        &mut self,
        writer: &Writer,
        found: &Found,
        contents: &Contents,
    ) -> Result<Arc<StoredRing>, Failure> {
        if contents.ring.len() + contents.state.len() > CONFIG_MAP_BYTES {
            return Err(Problem::from(PlanError::TooLarge).into());
        }
        let since = self.failing_since.take().unwrap_or(now());
        let error = match writer
            .config_map(&found.key, found.stored.as_ref(), contents)
            .await
        {
            Ok(stored) => return Ok(stored),
            Err(error) if error.is_lost_race() => {
                read_again(writer, &found.key).await;
                return Err(error.into());
            }
            Err(error) => error,
        };
        self.failing_since = Some(since);
        Err(match error {
            // A quota, an admission policy or a missing permission: someone has to act.
            CallError::Refused {
                code: 400 | 403 | 413 | 422,
                message,
            } => {
                let message = format!("the API server refuses the ConfigMap: {message}");
                Problem::new("PublishRefused", message).into()
            }
            _ if now().since(since) < BRIEF_FAILURE => error.into(),
            _ => {
                let message = format!(
                    "the ConfigMap cannot be written, so routers hear of no change; an admission webhook may be down: {error}"
                );
                Problem::new("PublishFailing", message).into()
            }
        })
    }
}

async fn read_again(writer: &Writer, key: &Key) {
    if let Ok(live) = writer.objects::<StoredRing>().get(&key.name).await {
        let config_maps = &mut writer.context.world.lock().config_maps;
        match live.filter(|live| live.value.ownership.ring_label.is_some()) {
            Some(live) => config_maps.put(live),
            None => config_maps.remove(key),
        }
    }
}

/// Tells where a ring came from, if not from its own ConfigMap.
pub(super) fn origin(ring: &RingResource, found: &Found, next: &Published) -> Option<Event> {
    let revision = next.document.revision;
    Some(match (&found.previous, ring.has_published()) {
        _ if found.is_live => return None,
        (None, true) => {
            let note =
                "the ConfigMap and its history were both gone, so the ring was placed afresh";
            Event::warning("OwnershipLost", note.into())
        }
        (Some(_), true) => {
            let note =
                format!("the ConfigMap was deleted or edited; restored it at revision {revision}");
            Event::warning("Restored", note)
        }
        (Some(_), false) if revision > 0 => {
            let note = format!(
                "carrying on from revision {revision} of an earlier ring of this name; to start afresh instead, set spec.deletionPolicy to Delete, delete the HashRing and apply it again"
            );
            Event::normal("Resumed", note)
        }
        _ => return None,
    })
}
