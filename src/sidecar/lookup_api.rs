//! The JSON API on `--listen`.

use std::convert::Infallible;
use std::sync::Arc;

use axum::extract::rejection::BytesRejection;
use axum::extract::{DefaultBodyLimit, RawQuery, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use bytes::Bytes;
use futures::StreamExt;
use prometheus_client::metrics::counter::Counter;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio_util::sync::CancellationToken;

use super::Context;
use super::current::{Current, Loaded};
use crate::report::keys::{self, Lookup, NoRanges, Ranges};
use crate::ring::MAX_KEY_BYTES;

const MAX_BATCH_KEYS: usize = 10_000;
pub(super) const MAX_BODY_BYTES: usize = 16 << 20;

#[derive(Clone)]
struct Api {
    current: Current,
    shutdown: CancellationToken,
    lookups: Counter,
}

pub(crate) fn mount(context: &mut Context) {
    let api = Api {
        current: context.current.clone(),
        shutdown: context.shutdown.clone(),
        lookups: Counter::default(),
    };
    context.metrics.register(
        "lookups",
        "Keys looked up through the API",
        api.lookups.clone(),
    );
    context.add_routes(
        Router::new()
            .route("/v1/lookup", get(lookup_one).post(lookup_batch))
            .route("/v1/ring", get(document))
            .route("/v1/ranges", get(ranges))
            .route("/v1/watch", get(watch))
            .fallback(async || {
                ApiError(
                    StatusCode::NOT_FOUND,
                    "no such route; try /v1/lookup?key=K".into(),
                )
            })
            .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
            .with_state(api),
    );
}

/// An error as `{"error": "..."}`.
pub(crate) struct ApiError(pub StatusCode, pub String);

impl ApiError {
    pub(crate) fn bad_request(message: impl Into<String>) -> Self {
        Self(StatusCode::BAD_REQUEST, message.into())
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        (self.0, Json(json!({"error": self.1}))).into_response()
    }
}

pub(crate) fn loaded(current: &Current) -> Result<Arc<Loaded>, ApiError> {
    current.get().ok_or_else(|| {
        let cause = current
            .staleness()
            .map(|(_, cause)| format!(": {cause}"))
            .unwrap_or_default();
        ApiError(
            StatusCode::SERVICE_UNAVAILABLE,
            format!("no ring has been loaded yet{cause}"),
        )
    })
}

/// A query parameter's bytes, which need not be UTF-8.
pub(crate) fn parameter(query: &RawQuery, name: &str) -> Option<Vec<u8>> {
    let mut pairs = query.0.as_deref()?.split('&');
    let value = pairs.find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))?;
    Some(percent_encoding::percent_decode_str(&value.replace('+', " ")).collect())
}

pub(crate) fn text_parameter(query: &RawQuery, name: &str) -> Option<String> {
    parameter(query, name).map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
}

pub(super) fn json_body<T: DeserializeOwned>(
    body: Result<Bytes, BytesRejection>,
    shape: &str,
) -> Result<T, ApiError> {
    let body = body.map_err(|rejection| {
        ApiError(
            rejection.status(),
            format!(
                "cannot read the body, whose limit is {} MiB",
                MAX_BODY_BYTES >> 20
            ),
        )
    })?;
    crate::input::text::decode(body.into())
        .and_then(|text| Ok(serde_json::from_str(&text)?))
        .map_err(|error| ApiError::bad_request(format!("the body must be {shape}: {error}")))
}

impl Api {
    /// The ring to look `keys` up in.
    fn admit(&self, keys: &[impl AsRef<[u8]>]) -> Result<Arc<Loaded>, ApiError> {
        let too_large = |message| Err(ApiError(StatusCode::PAYLOAD_TOO_LARGE, message));
        if keys.len() > MAX_BATCH_KEYS {
            return too_large(format!(
                "a batch may have {MAX_BATCH_KEYS} keys, not {}",
                keys.len()
            ));
        }
        if keys.iter().any(|key| key.as_ref().len() > MAX_KEY_BYTES) {
            return too_large(format!("a key may have {MAX_KEY_BYTES} bytes at most"));
        }
        let ring = loaded(&self.current)?;
        if ring.members().is_empty() {
            return Err(ApiError(
                StatusCode::SERVICE_UNAVAILABLE,
                "the ring has no members yet".into(),
            ));
        }
        self.lookups.inc_by(keys.len() as u64);
        Ok(ring)
    }
}

async fn lookup_one(State(api): State<Api>, query: RawQuery) -> Result<Response, ApiError> {
    let key = parameter(&query, "key")
        .ok_or_else(|| ApiError::bad_request("the key is missing; use /v1/lookup?key=K"))?;
    let (age, ring) = (api.current.age(), api.admit(&[&key])?);
    Ok(Json(Lookup::of(&ring, &key, age)).into_response())
}

async fn lookup_batch(
    State(api): State<Api>,
    body: Result<Bytes, BytesRejection>,
) -> Result<Response, ApiError> {
    #[derive(Deserialize)]
    struct Batch {
        keys: Vec<String>,
    }
    #[derive(Serialize)]
    struct Answer<'a> {
        revision: u64,
        results: Vec<Lookup<'a>>,
    }

    let Batch { keys } = json_body(body, r#"{"keys": ["..."]}"#)?;
    let (age, ring) = (api.current.age(), api.admit(&keys)?);
    let results = keys
        .iter()
        .map(|key| Lookup::of(&ring, key.as_bytes(), age))
        .collect();
    Ok(Json(Answer {
        revision: ring.revision(),
        results,
    })
    .into_response())
}

async fn document(State(api): State<Api>) -> Result<Response, ApiError> {
    Ok((
        [(CONTENT_TYPE, "application/json")],
        loaded(&api.current)?.json.clone(),
    )
        .into_response())
}

async fn ranges(State(api): State<Api>, query: RawQuery) -> Result<Response, ApiError> {
    let ring = loaded(&api.current)?;
    let spans =
        keys::spans_of(&ring, text_parameter(&query, "member").as_deref()).map_err(|error| {
            match error {
                NoRanges::Algorithm => ApiError::bad_request(error.to_string()),
                NoRanges::Member(_) => ApiError(StatusCode::NOT_FOUND, error.to_string()),
            }
        })?;
    Ok(Json(Ranges::of(&ring, spans)).into_response())
}

/// The ring now, and again whenever it changes. A slow reader skips to the newest.
async fn watch(State(api): State<Api>) -> Response {
    let mut changes = api.current.changes();
    changes.mark_changed();
    let rings = futures::stream::unfold((changes, api.current), async |(mut changes, current)| {
        changes.changed().await.ok()?;
        Some((current.get(), (changes, current)))
    });
    let events = rings.filter_map(std::future::ready).map(|ring| {
        let event = Event::default().id(ring.revision().to_string());
        Ok::<_, Infallible>(event.data(String::from_utf8_lossy(&ring.json)))
    });
    Sse::new(events.take_until(api.shutdown.cancelled_owned()))
        .keep_alive(KeepAlive::default())
        .into_response()
}
