//! The answers that the page's script asks for.

use axum::Json;
use axum::extract::RawQuery;
use axum::http::header::{CONTENT_TYPE, ETAG, IF_NONE_MATCH};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use xxhash_rust::xxh3::xxh3_64;

use crate::report::keys::Lookup;
use crate::ring::Ring;
use crate::sidecar::request::{ApiError, parameter};

/// JSON that is made off the threads that route, and sent only if the browser lacks it.
pub(crate) async fn polled<T: Serialize>(
    request: &HeaderMap,
    make: impl FnOnce() -> T + Send + 'static,
) -> Result<Response, ApiError> {
    let json = tokio::task::spawn_blocking(move || serde_json::to_vec(&make())).await;
    let Ok(Ok(json)) = json else {
        let message = "cannot summarise the ring".into();
        return Err(ApiError(StatusCode::INTERNAL_SERVER_ERROR, message));
    };
    let tag = format!("\"{:016x}\"", xxh3_64(&json));
    if request.get(IF_NONE_MATCH).is_some_and(|held| *held == tag) {
        return Ok((StatusCode::NOT_MODIFIED, [(ETAG, tag)]).into_response());
    }
    Ok(([(ETAG, tag)], [(CONTENT_TYPE, "application/json")], json).into_response())
}

/// As `/v1/lookup` answers, but a person's typing stays out of the metrics.
pub(crate) fn lookup(ring: &Ring, query: &RawQuery) -> Result<Response, ApiError> {
    let key = parameter(query, "key").ok_or_else(|| ApiError::bad_request("the key is missing"))?;
    if ring.members().is_empty() {
        let message = "the ring has no members yet".into();
        return Err(ApiError(StatusCode::SERVICE_UNAVAILABLE, message));
    }
    Ok(Json(Lookup::of(ring, &key, Default::default())).into_response())
}
