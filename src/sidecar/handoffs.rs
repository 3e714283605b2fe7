//! What a store's member must fetch, may delete and must refuse.

use axum::body::Body;
use axum::extract::{RawQuery, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::{Deserialize, Serialize};

use super::Context;
use super::current::Current;
use super::lookup_api::loaded;
use super::request::{ApiError, json_body, text_parameter};
use crate::api::confirmations::is_storage_name;
use crate::handoff;
use crate::report::keys::{Positions, Replica};
use crate::ring::{Fence, Phase};

pub(crate) fn mount(context: &mut Context) {
    context.add_routes(
        Router::new()
            .route("/v1/handoffs", get(duties))
            .route("/v1/fence", post(fence))
            .with_state(context.current.clone()),
    );
}

#[derive(Serialize)]
struct Duties<'a> {
    revision: u64,
    epoch: Option<u64>,
    member: &'a str,
    phase: Option<Phase>,
    /// Present when the member has something to fetch and confirm.
    id: Option<&'a str>,
    fetch: Vec<Fetch<'a>>,
    release: Vec<Positions>,
}

#[derive(Serialize)]
struct Fetch<'a> {
    #[serde(flatten)]
    positions: Positions,
    from: Option<Replica<'a>>,
    sources: Vec<Replica<'a>>,
    quorum: usize,
}

async fn duties(State(current): State<Current>, query: RawQuery) -> Result<Response, ApiError> {
    let member = text_parameter(&query, "member").filter(|member| !member.is_empty());
    let member = member
        .ok_or_else(|| ApiError::bad_request("the member is missing; use /v1/handoffs?member=M"))?;
    let ring = loaded(&current)?;
    // A misspelt name must not be told to delete everything.
    let me = ring.id_of(&member).ok_or_else(|| {
        ApiError(
            StatusCode::NOT_FOUND,
            format!("the ring has no member {member:?}"),
        )
    })?;
    let handoff::Duties { fetch, mut release } = handoff::Duties::of(&ring, me);
    // Nor may an old ring have it delete what it has been given since.
    if ring.is_a_step_back() {
        release.clear();
    }
    let replica = |id| Replica::from(ring.member(id));
    let in_json = |fetch: &handoff::Fetch| Fetch {
        positions: Positions::of(&ring, fetch.first, fetch.last),
        from: fetch.from.map(replica),
        sources: fetch.sources.iter().copied().map(replica).collect(),
        quorum: fetch.quorum,
    };
    let handoff = ring.document().handoff.as_ref();
    let duties = Duties {
        revision: ring.revision(),
        epoch: ring.epoch(),
        member: &member,
        phase: handoff.map(|handoff| handoff.phase),
        id: (handoff.filter(|_| !fetch.is_empty())).and_then(|handoff| handoff.id.as_deref()),
        fetch: fetch.iter().map(in_json).collect(),
        release: (release.into_iter())
            .map(|(first, last)| Positions::of(&ring, first, last))
            .collect(),
    };
    Ok(Json(duties).into_response())
}

/// The sidecar keeps no fence, since only one that is stored with the data can vouch for it.
async fn fence(State(current): State<Current>, body: Body) -> Result<Response, ApiError> {
    enum Stored {
        Fence(Fence),
        New(NewDisk),
    }
    #[derive(Deserialize)]
    #[serde(deny_unknown_fields)]
    struct NewDisk {
        member: String,
        storage: String,
    }

    let shape = r#"the last fence, or for a new disk {"member": "...", "storage": "..."}"#;
    // An untagged enum would first build a tree of the whole body.
    let parse = |text: &str| {
        serde_json::from_str(text)
            .map(Stored::New)
            .or_else(|_| serde_json::from_str(text).map(Stored::Fence))
    };
    let fence = match json_body(body, shape, parse).await? {
        Stored::Fence(fence) => fence,
        Stored::New(disk) if is_storage_name(&disk.storage) => {
            Fence::new(&disk.member, &disk.storage)
        }
        Stored::New(_) => {
            return Err(ApiError::bad_request(
                "storage: must be 1 to 32 ASCII letters and digits",
            ));
        }
    };
    Ok(Json(fence.follow(&*loaded(&current)?)).into_response())
}
