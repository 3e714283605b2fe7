//! `hashring dashboard`: the sidecar's page for every ring of a namespace.

mod listing;
mod loopback;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{RawQuery, State};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{Html, Response};
use axum::routing::get;

use super::reader::{Reader, Reading};
use crate::cli::{live, output};
use crate::process::cluster::{CallError, ClusterOptions};
use crate::process::{self, shutdown};
use crate::sidecar::lookup_api::{Refusal, text_parameter};
use crate::sidecar::web::{assets, replies};
use listing::Listing;

#[derive(Debug, clap::Args)]
pub(in crate::cli) struct Options {
    /// Where to listen; only loopback, since the page has no login and uses your credentials
    #[arg(long, default_value = "127.0.0.1:7080", value_parser = loopback::parse, value_name = "ADDRESS")]
    listen: SocketAddr,
    #[command(flatten)]
    cluster: ClusterOptions,
}

pub(super) fn run(options: &Options) -> anyhow::Result<()> {
    live::with_client(&options.cluster, async |client| {
        let reader = Arc::new(Reader::new(client));
        // A wrong context or a missing right is better told here than in the browser.
        reader.list().await?;
        let interrupted = shutdown::on_signal()?;
        let listener = process::listen("dashboard", options.listen)?;
        output::print(&format!(
            "The rings of namespace {} are at http://{}/\n",
            reader.namespace(),
            listener.local_addr()?
        ))?;
        let server = axum::serve(listener, routes(reader)).into_future();
        let served = interrupted.run_until_cancelled(server).await;
        Ok(served.unwrap_or(Ok(()))?)
    })
}

fn routes(reader: Arc<Reader>) -> Router {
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

async fn rings(State(reader): State<Arc<Reader>>, headers: HeaderMap) -> Result<Response, Refusal> {
    let rings = reader.list().await.map_err(refusal)?;
    replies::polled(&headers, move || Listing::of(reader.namespace(), &rings)).await
}

async fn summary(
    State(reader): State<Arc<Reader>>,
    query: RawQuery,
    headers: HeaderMap,
) -> Result<Response, Refusal> {
    let reading = read(&reader, &query).await?;
    replies::polled(&headers, move || reading.summary()).await
}

async fn lookup(State(reader): State<Arc<Reader>>, query: RawQuery) -> Result<Response, Refusal> {
    let ring = read(&reader, &query).await?.ring;
    let ring = ring.map_err(|cause| Refusal(StatusCode::SERVICE_UNAVAILABLE, cause))?;
    replies::lookup(&ring, &query)
}

async fn read(reader: &Reader, query: &RawQuery) -> Result<Reading, Refusal> {
    let name = text_parameter(query, "ring");
    let name = name.ok_or_else(|| Refusal::bad_request("the ring is missing"))?;
    reader.read(&name).await.map_err(refusal)
}

fn refusal(error: CallError) -> Refusal {
    let status = match error.is_not_found() {
        true => StatusCode::NOT_FOUND,
        false => StatusCode::BAD_GATEWAY,
    };
    Refusal(status, error.to_string())
}
