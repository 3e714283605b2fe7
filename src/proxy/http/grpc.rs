//! The little that a proxy must know about gRPC.

use std::time::Duration;

use http::Version;
use http::header::{CONTENT_TYPE, HeaderMap, HeaderValue};

use super::headers;
use super::message::Request;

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
pub(super) fn is_call(request: &Request) -> bool {
    let suffix = || {
        request
            .headers
            .get(CONTENT_TYPE)?
            .as_bytes()
            .strip_prefix(b"application/grpc")
    };
    request.version == Version::HTTP_2 && matches!(suffix(), Some([] | [b'+' | b';', ..]))
}

/// How long the caller will wait.
pub(super) fn timeout(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get("grpc-timeout")?.to_str().ok()?;
    let (count, unit) = text.split_at(text.len().checked_sub(1)?);
    let count = count
        .parse::<u32>()
        .ok()
        .filter(|&count| count < 100_000_000)?;
    let nanoseconds = match unit {
        "H" => 3_600_000_000_000,
        "M" => 60_000_000_000,
        "S" => 1_000_000_000,
        "m" => 1_000_000,
        "u" => 1_000,
        "n" => 1,
        _ => return None,
    };
    Some(Duration::from_nanos(nanoseconds) * count)
}

/// The trailers that end a call.
pub(super) fn status(code: Code, message: &str) -> HeaderMap {
    let mut trailers = HeaderMap::new();
    trailers.insert("grpc-status", HeaderValue::from(code as u16));
    trailers.insert("grpc-message", headers::escaped(message));
    trailers
}
