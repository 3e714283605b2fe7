//! `/healthz`, `/readyz` and `/metrics`: the only routes that face the pod network.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use prometheus_client::registry::Registry;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Serves until the process ends. `unready` names what the process still waits for.
pub(crate) async fn start(
    address: SocketAddr,
    registry: Registry,
    unready: impl Fn() -> Option<&'static str> + Clone + Send + Sync + 'static,
) -> anyhow::Result<()> {
    let registry = Arc::new(registry);
    let readiness = async move || match unready() {
        None => (StatusCode::OK, "ok\n".to_owned()),
        Some(reason) => (StatusCode::SERVICE_UNAVAILABLE, format!("{reason}\n")),
    };
    let metrics = move || {
        let mut text = String::new();
        let encoded = prometheus_client::encoding::text::encode(&mut text, &registry);
        let response = encoded.map(|()| ([(CONTENT_TYPE, OPEN_METRICS)], text));
        std::future::ready(response.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR))
    };
    let routes = Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(metrics));
    let listener = super::listen("admin", address).await?;
    tokio::spawn(axum::serve(listener, routes).into_future());
    Ok(())
}
