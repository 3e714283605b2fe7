//! The page's files, which are part of the binary, and the headers that confine it.

use axum::Router;
use axum::http::HeaderValue;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::middleware::map_response;
use axum::response::{Html, Response};
use axum::routing::get;

/// Nothing inline and nothing from elsewhere. With no Trusted Types policy allowed, the browser
/// refuses to parse any string as markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

const SCRIPT: &str = "text/javascript; charset=utf-8";

macro_rules! asset {
    ($name:literal, $content_type:expr) => {
        (
            concat!("/ui/", $name),
            $content_type,
            include_str!(concat!("page/", $name)),
        )
    };
}

const ASSETS: &[(&str, &str, &str)] = &[
    asset!("icon.svg", "image/svg+xml"),
    asset!("style.css", "text/css; charset=utf-8"),
    asset!("dom.js", SCRIPT),
    asset!("facts.js", SCRIPT),
    asset!("flows.js", SCRIPT),
    asset!("format.js", SCRIPT),
    asset!("lookup.js", SCRIPT),
    asset!("members.js", SCRIPT),
    asset!("poll.js", SCRIPT),
    asset!("ring.js", SCRIPT),
    asset!("rings.js", SCRIPT),
    asset!("wheel.js", SCRIPT),
];

/// One ring. It needs `ui/summary` and `ui/lookup`, and passes its own `ring` parameter to them.
pub(crate) fn ring_page() -> Html<&'static str> {
    Html(include_str!("page/ring.html"))
}

/// A namespace's rings. It needs `ui/rings`.
pub(crate) fn rings_page() -> Html<&'static str> {
    Html(include_str!("page/rings.html"))
}

/// Adds the files to a page's routes, and the headers to all of them.
pub(crate) fn around(mut routes: Router) -> Router {
    for &(path, content_type, body) in ASSETS {
        routes = routes.route(
            path,
            get(async move || ([(CONTENT_TYPE, content_type)], body)),
        );
    }
    routes.route_layer(map_response(confine))
}

async fn confine(mut response: Response) -> Response {
    let headers = [
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (REFERRER_POLICY, "no-referrer"),
        (CACHE_CONTROL, "no-cache"),
    ];
    let headers = headers.map(|(name, value)| (name, HeaderValue::from_static(value)));
    response.headers_mut().extend(headers);
    response
}
