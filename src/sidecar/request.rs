//! Reading a request to the lookup API, and refusing it.

use std::future::poll_fn;
use std::time::Duration;

use axum::Json;
use axum::body::{Body, HttpBody};
use axum::extract::RawQuery;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use futures::StreamExt;
use serde_json::json;
use tokio::sync::Semaphore;

use crate::net::Stall;
use crate::net::memory::{self, Exhausted};

const MAX_BODY_BYTES: usize = 16 << 20;
/// A larger body needs room in the memory budget, and is parsed off the threads that route.
const SMALL_BODY_BYTES: usize = 64 << 10;
/// What parsing takes beside the text, as a multiple of it.
const PARSING_COST: usize = 3;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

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

impl From<Exhausted> for ApiError {
    fn from(exhausted: Exhausted) -> Self {
        Self(
            StatusCode::SERVICE_UNAVAILABLE,
            format!("cannot take the body: {exhausted}"),
        )
    }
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

/// `shape` says what was expected.
pub(super) async fn json_body<T: Send + 'static>(
    body: Body,
    shape: &str,
    parse: fn(&str) -> serde_json::Result<T>,
) -> Result<T, ApiError> {
    static PARSING: Semaphore = Semaphore::const_new(1);
    let bytes = read(body).await?;
    let size = bytes.len();
    let parse = move || crate::input::text::decode(bytes).and_then(|text| Ok(parse(&text)?));
    let parsed = if size <= SMALL_BODY_BYTES {
        parse()
    } else {
        let _turn = PARSING.acquire().await;
        with_room(PARSING_COST * size, || ()).await?;
        tokio::task::spawn_blocking(parse)
            .await
            .unwrap_or_else(|error| Err(error.into()))
    };
    parsed.map_err(|error| ApiError::bad_request(format!("the body must be {shape}: {error}")))
}

async fn with_room(bytes: usize, mut allocation: impl FnMut()) -> Result<(), Exhausted> {
    let mut wait = memory::Wait::default();
    poll_fn(|context| wait.poll(context, bytes, || memory::allocate(bytes, &mut allocation))).await
}

/// A body that is refused is still read, or its sender might never see why.
async fn read(body: Body) -> Result<Vec<u8>, ApiError> {
    let unreadable = |status, why: &dyn std::fmt::Display| {
        ApiError(status, format!("cannot read the body: {why}"))
    };
    let declared = body.size_hint().lower().min(MAX_BODY_BYTES as u64) as usize;
    let (mut pieces, mut stall) = (body.into_data_stream(), Stall::default());
    let (mut kept, mut size) = (Ok(Vec::new()), 0);
    loop {
        stall.note_progress();
        let piece = tokio::select! {
            biased;
            piece = pieces.next() => piece.transpose().map_err(|error| unreadable(StatusCode::BAD_REQUEST, &error))?,
            stalled = poll_fn(|context| stall.poll_holding(context, Some(BODY_TIMEOUT))) => {
                return Err(unreadable(StatusCode::REQUEST_TIMEOUT, &stalled));
            }
        };
        let Some(piece) = piece else { return kept };
        size += piece.len();
        if size > MAX_BODY_BYTES {
            let message = format!(
                "cannot read the body, whose limit is {} MiB",
                MAX_BODY_BYTES >> 20
            );
            return Err(ApiError(StatusCode::PAYLOAD_TOO_LARGE, message));
        }
        let Ok(bytes) = &mut kept else { continue };
        let more = declared.max(size + size / 4) - bytes.len();
        if size > bytes.capacity().max(SMALL_BODY_BYTES)
            && let Err(exhausted) = with_room(more, || bytes.reserve_exact(more)).await
        {
            kept = Err(exhausted.into());
        } else {
            bytes.extend_from_slice(&piece);
        }
    }
}
