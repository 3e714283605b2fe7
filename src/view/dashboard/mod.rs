//! The sidecar's page for every ring of a namespace.

mod listing;
mod loopback;

use std::sync::Arc;

use axum::Router;
use axum::extract::{RawQuery, State};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{Html, Response};
use axum::routing::get;

use super::reader::{Reader, Reading};
use crate::process::cluster::CallError;
use crate::sidecar::request::{ApiError, text_parameter};
use crate::view::web::{assets, replies};
use listing::Listing;

pub(crate) fn routes(reader: Arc<Reader>) -> Router {
    let routes = Router::new()
        .route("/", get(page))
        .route("/ui/rings", get(rings))
        .route("/ui/summary", get(summary))
        .route("/ui/lookup", get(lookup))
        .with_state(reader);
    assets::around(routes).layer(axum::middleware::from_fn(loopback::guard))
}

async fn page(query: RawQuery) -> Html<&'static str> {
    match text_parameter(&query, "ring") {
        Some(_) => assets::ring_page(),
        None => assets::rings_page(),
    }
}

async fn rings(
    State(reader): State<Arc<Reader>>,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let rings = reader.list().await.map_err(api_error)?;
    replies::polled(&headers, move || Listing::of(reader.namespace(), &rings)).await
}

async fn summary(
    State(reader): State<Arc<Reader>>,
    query: RawQuery,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let reading = read(&reader, &query).await?;
    replies::polled(&headers, move || reading.summary()).await
}

async fn lookup(State(reader): State<Arc<Reader>>, query: RawQuery) -> Result<Response, ApiError> {
    let ring = read(&reader, &query).await?.ring;
    let ring = ring.map_err(|cause| ApiError(StatusCode::SERVICE_UNAVAILABLE, cause))?;
    replies::lookup(&ring, &query)
}

async fn read(reader: &Reader, query: &RawQuery) -> Result<Reading, ApiError> {
    let name = text_parameter(query, "ring");
    let name = name.ok_or_else(|| ApiError::bad_request("the ring is missing"))?;
    reader.read(&name).await.map_err(api_error)
}

fn api_error(error: CallError) -> ApiError {
    let status = match error.is_not_found() {
        true => StatusCode::NOT_FOUND,
        false => StatusCode::BAD_GATEWAY,
    };
    ApiError(status, error.to_string())
}
