//! The little that a proxy must know about gRPC.

use hyper::Version;
use hyper::header::{CONTENT_TYPE, HeaderMap, HeaderValue};
use hyper::http::request::Parts;

use super::headers;

/// The status codes that the proxy itself ends a call with.
#[derive(Clone, Copy)]
pub(super) enum Code {
    InvalidArgument = 3,
    DeadlineExceeded = 4,
    Unimplemented = 12,
    Internal = 13,
    Unavailable = 14,
}

/// gRPC-Web is not a call in this sense: it is ordinary HTTP.
pub(super) fn is_call(request: &Parts) -> bool {
    let suffix = || {
        request
            .headers
            .get(CONTENT_TYPE)?
            .as_bytes()
            .strip_prefix(b"application/grpc")
    };
    request.version == Version::HTTP_2 && matches!(suffix(), Some([] | [b'+' | b';', ..]))
}

/// The trailers that end a call.
pub(super) fn status(code: Code, message: &str) -> HeaderMap {
    let mut trailers = HeaderMap::new();
    trailers.insert("grpc-status", HeaderValue::from(code as u16));
    trailers.insert("grpc-message", headers::escaped(message));
    trailers
}
