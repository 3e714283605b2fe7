//! Keeping the dashboard to the person who started it.

use std::net::IpAddr;

use axum::extract::Request;
use axum::http::StatusCode;
use axum::http::header::HOST;
use axum::http::uri::Authority;
use axum::middleware::Next;
use axum::response::Response;

use crate::sidecar::request::ApiError;

/// A website can point its own name at loopback, but the browser still sends that name as the
/// Host. Any port is fine, since a tunnel may change it.
pub(super) async fn guard(request: Request, next: Next) -> Result<Response, ApiError> {
    let host = request.headers().get(HOST);
    let authority = host.and_then(|host| Authority::try_from(host.as_bytes()).ok());
    if authority.is_some_and(|authority| is_loopback(authority.host())) {
        return Ok(next.run(request).await);
    }
    let message = "the dashboard answers only to localhost and loopback addresses";
    Err(ApiError(StatusCode::FORBIDDEN, message.into()))
}

fn is_loopback(host: &str) -> bool {
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    host.eq_ignore_ascii_case("localhost") || address.is_ok_and(|address| address.is_loopback())
}
