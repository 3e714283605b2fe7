//! Finding the keys that get far more than their share of requests, and `GET /v1/hotkeys`.

mod sketch;

use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use serde::Serialize;

use crate::ring::Ring;
use crate::sidecar::Context;
use crate::sidecar::request::ApiError;
pub(super) use sketch::Sketch;

const ROUTE: &str = "/v1/hotkeys";
const MAX_LISTED: usize = 100;
/// How often the counts are halved.
pub(super) const HALF_LIFE: Duration = Duration::from_secs(10);

#[derive(Serialize)]
struct Report {
    /// Recent requests that had a key.
    requests: u64,
    keys: Vec<Listed>,
}

#[derive(Serialize)]
struct Listed {
    key: String,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    truncated: bool,
    requests: u64,
    share: f64,
    hot: bool,
    /// Unknown for a truncated key.
    #[serde(skip_serializing_if = "Option::is_none")]
    primary: Option<String>,
}

pub(super) fn mount(context: &mut Context, sketch: Arc<Sketch>) {
    let current = context.current.clone();
    let handler = async move || {
        Json(report(
            &sketch,
            current.get().as_deref().map(|loaded| &**loaded),
        ))
    };
    context.add_routes(Router::new().route(ROUTE, get(handler)));
}

/// Without the proxy, the route says what is missing.
pub(super) fn mount_absent(context: &mut Context) {
    let message = "hot keys are counted by the HTTP proxy, which is off; set --http-listen";
    context.add_routes(Router::new().route(
        ROUTE,
        get(async move || ApiError(StatusCode::NOT_FOUND, message.into())),
    ));
}

fn report(sketch: &Sketch, ring: Option<&Ring>) -> Report {
    let (busiest, requests) = (sketch.busiest(MAX_LISTED), sketch.total());
    let keys = busiest.into_iter().map(|slot| Listed {
        key: String::from_utf8_lossy(&slot.key).into_owned(),
        truncated: slot.is_truncated,
        requests: slot.count,
        share: slot.count as f64 / requests.max(slot.count) as f64,
        hot: sketch.is_hot(slot.count, requests),
        primary: ring
            .filter(|_| !slot.is_truncated)
            .and_then(|ring| Some(ring.lookup(&slot.key).primary()?.name.clone())),
    });
    Report {
        requests,
        keys: keys.collect(),
    }
}
