//! The web page, which `hashring dashboard` serves too. It is read-only, and asks for a
//! summary every second. The routes under `/ui/` are the page's own, not an API.

pub(crate) mod assets;
pub(crate) mod replies;

use axum::Router;
use axum::extract::{RawQuery, State};
use axum::http::HeaderMap;
use axum::response::Response;
use axum::routing::get;

use crate::sidecar::Context;
use crate::sidecar::current::Current;
use crate::sidecar::lookup_api::loaded;
use crate::sidecar::request::ApiError;

pub(crate) fn mount(context: &mut Context) {
    let routes = Router::new()
        .route("/", get(async || assets::ring_page()))
        .route("/ui/summary", get(summary))
        .route("/ui/lookup", get(lookup))
        .with_state(context.current.clone());
    context.add_routes(assets::around(routes));
}

async fn summary(State(current): State<Current>, headers: HeaderMap) -> Result<Response, ApiError> {
    let ring = loaded(&current)?;
    replies::polled(&headers, move || current.summary(&ring)).await
}

async fn lookup(State(current): State<Current>, query: RawQuery) -> Result<Response, ApiError> {
    let ring = loaded(&current)?;
    replies::lookup(&ring, &query)
}
