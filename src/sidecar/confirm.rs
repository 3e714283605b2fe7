//! A member's way to tell the operator that it has fetched a step's ranges, or stored a fence.

use std::sync::Arc;

use anyhow::Context as _;
use axum::extract::State;
use axum::extract::rejection::JsonRejection;
use axum::http::StatusCode;
use axum::routing::post;
use axum::{Json, Router};
use k8s_openapi::api::core::v1::{ConfigMap, Pod};
use kube::api::{Patch, PatchParams};
use kube::{Api, Client, ResourceExt};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::OnceCell;

use super::Context;
use super::current::Current;
use super::lookup_api::loaded;
use super::request::ApiError;
use crate::api::confirmations::{self, Subject};
use crate::api::{HashRing, annotations};
use crate::process::cluster::{CallError, ClusterOptions, call, object_name};
use crate::ring::{Document, Ring};

struct Confirmer {
    current: Current,
    cluster: ClusterOptions,
    /// Made on first use, since a sidecar that follows a file may have no credentials.
    client: OnceCell<Client>,
}

pub(crate) fn mount(context: &mut Context, cluster: ClusterOptions) {
    let confirmer = Confirmer {
        current: context.current.clone(),
        cluster,
        client: OnceCell::new(),
    };
    let routes = Router::new().route("/v1/handoffs/confirm", post(confirm));
    context.add_routes(routes.with_state(Arc::new(confirmer)));
}

#[derive(Serialize, Deserialize)]
struct Confirmation {
    member: String,
    #[serde(flatten)]
    of: Confirmed,
}

#[derive(Serialize, Deserialize)]
#[serde(untagged, expecting = "give an id, or a fence's storage and epoch")]
enum Confirmed {
    Fetch { id: String },
    Fence { storage: String, epoch: u64 },
}

impl Confirmation {
    /// What to record, if the ring is waiting for it.
    fn entry(&self, ring: &Ring) -> Result<(Subject, String), ApiError> {
        let (member, document) = (&self.member, ring.document());
        let me = ring.id_of(member);
        let (is_awaited, what, entry) = match &self.of {
            Confirmed::Fetch { id } => {
                let current = document.handoff.as_ref().and_then(|it| it.id.as_ref());
                let fetches = me.is_some_and(|me| document.fetchers().contains(&me));
                (
                    current == Some(id) && fetches,
                    format!("handoff {id:?}"),
                    (Subject::Handoff, id.clone()),
                )
            }
            Confirmed::Fence { storage, .. } if !confirmations::is_storage_name(storage) => {
                return Err(ApiError::bad_request(
                    "storage: must be 1 to 32 ASCII letters and digits",
                ));
            }
            Confirmed::Fence { storage, epoch } => (
                me.is_some() && document.fencing.is_some() && ring.epoch() == Some(*epoch),
                format!("epoch {epoch}"),
                (Subject::Fence, format!("{storage} {epoch}")),
            ),
        };
        let message = format!("{member:?} has nothing to confirm in {what}");
        is_awaited
            .then_some(entry)
            .ok_or(ApiError(StatusCode::CONFLICT, message))
    }
}

async fn confirm(
    State(confirmer): State<Arc<Confirmer>>,
    body: Result<Json<Confirmation>, JsonRejection>,
) -> Result<Json<Confirmation>, ApiError> {
    let Json(confirmation) = body.map_err(|error| ApiError(error.status(), error.body_text()))?;
    let ring = loaded(&confirmer.current)?;
    let (subject, value) = confirmation.entry(&ring)?;
    let recorded = confirmer.record(ring.document(), &confirmation.member, subject, &value);
    recorded.await.map_err(|error| {
        ApiError(
            StatusCode::BAD_GATEWAY,
            format!("cannot record the confirmation: {error:#}"),
        )
    })?;
    Ok(Json(confirmation))
}

impl Confirmer {
    async fn record(
        &self,
        document: &Document,
        member: &str,
        subject: Subject,
        value: &str,
    ) -> anyhow::Result<()> {
        let client = self
            .client
            .get_or_try_init(|| self.cluster.client())
            .await?;
        let name = confirmations::config_map_name(
            &object_name(&document.name).map_err(anyhow::Error::msg)?,
        );
        let patch = Patch::Merge(subject.patch(member, value));
        let config_maps = Api::<ConfigMap>::default_namespaced(client.clone());
        match call(config_maps.patch_metadata(&name, &PatchParams::default(), &patch)).await {
            Err(
                error @ CallError::Refused {
                    code: 403 | 404, ..
                },
            ) if subject == Subject::Handoff => {
                let annotated = annotate(client, document, member, value).await;
                annotated.with_context(|| format!("{error}; nor as an annotation"))
            }
            result => Ok(result.map(drop)?),
        }
    }
}

/// For a Role, or an operator, that knows only annotations.
async fn annotate(
    client: &Client,
    document: &Document,
    member: &str,
    id: &str,
) -> Result<(), CallError> {
    let params = PatchParams::default();
    let set = |subject: &str| {
        Patch::Merge(json!({"metadata": {"annotations": {annotations::confirmation(subject): id}}}))
    };
    if document.pods && object_name(member).is_ok() {
        let pods = Api::<Pod>::default_namespaced(client.clone());
        match call(pods.patch_metadata(member, &params, &set(&document.name))).await {
            // An endpoint of a hand-written slice has no pod.
            Err(error) if error.is_not_found() => {}
            result => return result.map(drop),
        }
    }
    let rings = Api::<HashRing>::default_namespaced(client.clone());
    let ring = call(rings.patch_metadata(&document.name, &params, &set(member))).await?;

    // The operator may not edit a HashRing, so whoever confirms removes the confirmations of
    // earlier handoffs. An id starts with a rising number.
    let number = |id: &str| id.split('-').next()?.parse::<u64>().ok();
    let removals: Vec<Value> = (ring.annotations().iter())
        .filter(|(key, value)| {
            key.starts_with(annotations::CONFIRMATION_PREFIX) && number(value) < number(id)
        })
        .flat_map(|(key, value)| {
            // A member that has confirmed anew fails the test, and then tidies up itself.
            let path = format!("/metadata/annotations/{}", key.replace('/', "~1"));
            [
                json!({"op": "test", "path": path, "value": value}),
                json!({"op": "remove", "path": path}),
            ]
        })
        .collect();
    if !removals.is_empty()
        && let Ok(tidy) = serde_json::from_value(removals.into()).map(Patch::<()>::Json)
    {
        drop(call(rings.patch_metadata(&document.name, &params, &tidy)).await);
    }
    Ok(())
}
