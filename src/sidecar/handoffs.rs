//! What a store's member must fetch and may delete, and its way to say that it has fetched.

use axum::extract::rejection::JsonRejection;
use axum::extract::{RawQuery, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use k8s_openapi::api::core::v1::Pod;
use kube::Api;
use kube::api::{Patch, PatchParams};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Context;
use super::current::Current;
use super::lookup_api::{Refusal, loaded, text_parameter};
use super::views::{Positions, Replica};
use crate::api::{HashRing, annotations};
use crate::process::cluster::{ClusterOptions, call, object_name};
use crate::ring::{MemberId, Phase, Ring};

#[derive(Clone)]
struct Handoffs {
    current: Current,
    cluster: ClusterOptions,
}

pub(super) fn mount(context: &mut Context, cluster: ClusterOptions) {
    let handoffs = Handoffs {
        current: context.current.clone(),
        cluster,
    };
    context.add_routes(
        Router::new()
            .route("/v1/handoffs", get(duties))
            .route("/v1/handoffs/confirm", post(confirm))
            .with_state(handoffs),
    );
}

#[derive(Serialize)]
struct Duties<'a> {
    revision: u64,
    member: &'a str,
    phase: Option<Phase>,
    /// Present when the member has something to fetch and confirm.
    id: Option<&'a str>,
    fetch: Vec<Fetch<'a>>,
    /// What no router reads from the member any more.
    release: Vec<Positions>,
}

#[derive(Serialize)]
struct Fetch<'a> {
    #[serde(flatten)]
    positions: Positions,
    /// A copy from the giver alone is complete.
    from: Option<Replica<'a>>,
    /// So is the merge of copies from `quorum` of these.
    sources: Vec<Replica<'a>>,
    quorum: usize,
}

impl<'a> Duties<'a> {
    fn of(ring: &'a Ring, member: &'a str) -> Self {
        let (me, handoff) = (ring.id_of(member), ring.document().handoff.as_ref());
        let copying = handoff.filter(|handoff| handoff.phase == Phase::Copying);
        let mut fetch = Vec::new();
        let mut release: Vec<(u64, u64)> = Vec::new();
        for (range, span) in ring.spans().into_iter().flatten().enumerate() {
            let replicas = ring.at(span.first);
            let transfer = copying.and_then(|handoff| handoff.transfer_of(range));
            if let Some(transfer) = transfer
                .filter(|transfer| transfer.fetchers(replicas.ids()).any(|id| Some(id) == me))
            {
                fetch.push(Fetch {
                    positions: Positions::of(ring, span.first, span.last),
                    from: transfer.from.map(|id| ring.member(id).into()),
                    sources: replicas.iter().map(Replica::from).collect(),
                    quorum: replicas.quorum(),
                });
            } else if replicas.writer_ids().all(|id| Some(id) != me) {
                match release.last_mut() {
                    Some((_, last)) if *last + 1 == span.first => *last = span.last,
                    _ => release.push((span.first, span.last)),
                }
            }
        }
        Self {
            revision: ring.revision(),
            member,
            phase: handoff.map(|handoff| handoff.phase),
            id: copying
                .filter(|_| !fetch.is_empty())
                .and_then(|handoff| handoff.id.as_deref()),
            fetch,
            release: release
                .into_iter()
                .map(|(first, last)| Positions::of(ring, first, last))
                .collect(),
        }
    }
}

async fn duties(State(handoffs): State<Handoffs>, query: RawQuery) -> Result<Response, Refusal> {
    let member = text_parameter(&query, "member").filter(|member| !member.is_empty());
    let member = member
        .ok_or_else(|| Refusal::bad_request("the member is missing; use /v1/handoffs?member=M"))?;
    let ring = loaded(&handoffs.current)?;
    // A misspelt name must not be told to delete everything.
    if ring.id_of(&member).is_none() {
        return Err(Refusal(
            StatusCode::NOT_FOUND,
            format!("the ring has no member {member:?}"),
        ));
    }
    let mut duties = Duties::of(&ring, &member);
    // Nor may an old ring have it delete what it has been given since.
    if ring.is_a_step_back() {
        duties.release.clear();
    }
    Ok(Json(duties).into_response())
}

#[derive(Deserialize)]
struct Confirmation {
    member: String,
    id: String,
}

async fn confirm(
    State(handoffs): State<Handoffs>,
    body: Result<Json<Confirmation>, JsonRejection>,
) -> Result<Response, Refusal> {
    let Json(Confirmation { member, id }) =
        body.map_err(|error| Refusal(error.status(), error.body_text()))?;
    let ring = loaded(&handoffs.current)?;
    let document = ring.document();
    let current = document
        .handoff
        .as_ref()
        .and_then(|handoff| handoff.id.as_ref());
    let receives = |me: MemberId| current == Some(&id) && document.fetchers().contains(&me);
    if !ring.id_of(&member).is_some_and(receives) {
        return Err(Refusal(
            StatusCode::CONFLICT,
            format!("{member:?} has nothing to confirm in handoff {id:?}"),
        ));
    }

    let annotate = async {
        let client = handoffs.cluster.client().await?;
        let patch = |subject: &str| {
            Patch::Merge(
                json!({"metadata": {"annotations": {annotations::confirmation(subject): id}}}),
            )
        };
        let params = PatchParams::default();
        if document.pods && object_name(&member).is_ok() {
            let pods = Api::<Pod>::default_namespaced(client.clone());
            match call(pods.patch_metadata(&member, &params, &patch(&document.name))).await {
                // An endpoint of a hand-written slice has no pod.
                Err(error) if error.is_not_found() => {}
                result => return Ok(result.map(drop)?),
            }
        }
        let name = object_name(&document.name).map_err(anyhow::Error::msg)?;
        call(Api::<HashRing>::default_namespaced(client).patch_metadata(
            &name,
            &params,
            &patch(&member),
        ))
        .await?;
        anyhow::Ok(())
    };
    annotate.await.map_err(|error| {
        Refusal(
            StatusCode::BAD_GATEWAY,
            format!("cannot record the confirmation: {error:#}"),
        )
    })?;
    Ok(Json(json!({"member": member, "id": id})).into_response())
}
