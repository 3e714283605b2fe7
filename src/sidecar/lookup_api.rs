//! The JSON API on `--listen`.

use std::convert::Infallible;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{RawQuery, State};
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use futures::StreamExt;
use prometheus_client::metrics::counter::Counter;
use serde::Deserialize;
use serde::de::{Deserializer, IgnoredAny, SeqAccess, Visitor};
use tokio_util::sync::CancellationToken;

use super::current::{Current, Loaded};
use super::request::{ApiError, json_body, parameter, text_parameter};
use super::{Context, json_stream};
use crate::report::keys::{self, Lookup, NoRanges, Range};
use crate::ring::MAX_KEY_BYTES;

const MAX_BATCH_KEYS: usize = 10_000;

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
            .with_state(api),
    );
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

impl Api {
    /// The ring to look `keys` up in.
    fn admit(&self, keys: &[impl AsRef<[u8]>], count: usize) -> Result<Arc<Loaded>, ApiError> {
        let too_large = |message| Err(ApiError(StatusCode::PAYLOAD_TOO_LARGE, message));
        if count > MAX_BATCH_KEYS {
            return too_large(format!(
                "a batch may have {MAX_BATCH_KEYS} keys, not {count}"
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
    let (age, ring) = (api.current.age(), api.admit(&[&key], 1)?);
    Ok(Json(Lookup::of(&ring, &key, age)).into_response())
}

/// Keys past the limit are only counted, since millions of empty ones fit in a body.
#[derive(Default)]
struct Keys {
    kept: Vec<String>,
    count: usize,
}

impl<'de> Visitor<'de> for Keys {
    type Value = Self;

    fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("a list of keys")
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut keys: A) -> Result<Self, A::Error> {
        while self.count <= MAX_BATCH_KEYS {
            let Some(key) = keys.next_element()? else {
                return Ok(self);
            };
            self.kept.push(key);
            self.count += 1;
        }
        while keys.next_element::<IgnoredAny>()?.is_some() {
            self.count += 1;
        }
        Ok(self)
    }
}

impl<'de> Deserialize<'de> for Keys {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Self::default())
    }
}

async fn lookup_batch(State(api): State<Api>, body: Body) -> Result<Response, ApiError> {
    #[derive(Deserialize)]
    struct Batch {
        keys: Keys,
    }

    let Batch { keys } = json_body(body, r#"{"keys": ["..."]}"#, |text| {
        serde_json::from_str(text)
    })
    .await?;
    let (age, ring) = (api.current.age(), api.admit(&keys.kept, keys.count)?);
    let answer = json_stream::respond(|writer| async move {
        let results = keys
            .kept
            .iter()
            .map(|key| Lookup::of(&ring, key.as_bytes(), age));
        writer.list(ring.revision(), "results", results).await;
    });
    Ok(answer.await)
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
    let member = text_parameter(&query, "member");
    keys::spans_of(&ring, member.as_deref())
        .map(drop)
        .map_err(|error| match error {
            NoRanges::Algorithm => ApiError::bad_request(error.to_string()),
            NoRanges::Member(_) => ApiError(StatusCode::NOT_FOUND, error.to_string()),
        })?;
    let answer = json_stream::respond(|writer| async move {
        let spans = keys::spans_of(&ring, member.as_deref())
            .into_iter()
            .flatten();
        writer
            .list(
                ring.revision(),
                "ranges",
                spans.map(|span| Range::of(&ring, span)),
            )
            .await;
    });
    Ok(answer.await)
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
