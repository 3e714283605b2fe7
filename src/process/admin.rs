//! `/healthz`, `/readyz` and `/metrics`: the only routes that face the pod network.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::routing::{MethodRouter, get};
use prometheus_client::registry::Registry;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// Says what is wrong, if anything is.
pub(crate) trait Probe:
    Fn() -> Option<&'static str> + Clone + Send + Sync + 'static
{
}

impl<F: Fn() -> Option<&'static str> + Clone + Send + Sync + 'static> Probe for F {}

fn answer(probe: impl Probe) -> MethodRouter {
    get(async move || match probe() {
        None => (StatusCode::OK, "ok\n".to_owned()),
        Some(reason) => (StatusCode::SERVICE_UNAVAILABLE, format!("{reason}\n")),
    })
}

/// Serves until the process ends.
pub(crate) fn start(
    address: SocketAddr,
    registry: Registry,
    unhealthy: impl Probe,
    unready: impl Probe,
) -> anyhow::Result<()> {
    let registry = Arc::new(registry);
    let metrics = async move || {
        // Thousands of rings take a while to encode.
        let encoded = tokio::task::spawn_blocking(move || {
            let mut text = String::new();
            prometheus_client::encoding::text::encode(&mut text, &registry).map(|()| text)
        });
        match encoded.await {
            Ok(Ok(text)) => Ok(([(CONTENT_TYPE, OPEN_METRICS)], text)),
            _ => Err(StatusCode::INTERNAL_SERVER_ERROR),
        }
    };
    let routes = Router::new()
        .route("/healthz", answer(unhealthy))
        .route("/readyz", answer(unready))
        .route("/metrics", get(metrics));
    let listener = super::listen("admin", address)?;
    tokio::spawn(axum::serve(listener, routes).into_future());
    Ok(())
}
