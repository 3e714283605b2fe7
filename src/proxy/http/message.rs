//! Requests and responses, whichever version of HTTP carries them.

use std::io;

use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Version};

use crate::net::Stalled;

/// The most that a request line and its headers may take, and likewise for a response.
pub(super) const MAX_HEAD_BYTES: usize = 64 * 1024;

pub(super) struct Request {
    pub method: Method,
    /// The path and the query, as sent. `http::Uri` refuses bytes that browsers leave unescaped.
    pub target: Bytes,
    /// From HTTP/2, or from an absolute URI.
    pub authority: Option<HeaderValue>,
    pub version: Version,
    pub headers: HeaderMap,
    pub body: Body,
}

pub(super) struct Response {
    pub status: StatusCode,
    /// Empty for the usual one.
    pub reason: Bytes,
    pub headers: HeaderMap,
    pub body: Body,
}

/// What follows a head. The next hop is framed by this, and never by the fields that were received.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Body {
    None,
    Sized(u64),
    Unsized,
}

#[derive(Debug, PartialEq)]
pub(super) enum Frame {
    Data(Bytes),
    /// It ends the body, and may be empty.
    Last(Bytes),
    Trailers(Box<HeaderMap>),
}

/// Why a message did not pass whole.
#[derive(Debug, thiserror::Error)]
pub(super) enum Broken {
    #[error("the connection closed")]
    Closed,
    #[error(transparent)]
    Io(io::Error),
    #[error("{0}")]
    Malformed(&'static str),
    #[error("its head is too large")]
    HeadTooLarge,
    #[error(transparent)]
    Http2(#[from] h2::Error),
    #[error(transparent)]
    Stalled(#[from] Stalled),
}

impl From<io::Error> for Broken {
    fn from(error: io::Error) -> Self {
        error.downcast().map_or_else(Self::Io, Self::Stalled)
    }
}

impl Broken {
    /// The code with which the peer reset an HTTP/2 stream.
    pub(super) fn reset(&self) -> Option<h2::Reason> {
        match self {
            Self::Http2(error) if error.is_reset() && error.is_remote() => error.reason(),
            _ => None,
        }
    }
}

impl Request {
    pub(super) fn path_and_query(&self) -> (&[u8], &[u8]) {
        let mut parts = self.target.splitn(2, |&byte| byte == b'?');
        (
            parts.next().unwrap_or_default(),
            parts.next().unwrap_or_default(),
        )
    }
}

/// It may be repeated, but only as the same number (RFC 9110, section 8.6).
pub(super) fn content_length(headers: &HeaderMap) -> Result<Option<u64>, Broken> {
    let mut length = None;
    for value in headers.get_all(CONTENT_LENGTH) {
        for digits in value
            .as_bytes()
            .split(|&byte| byte == b',')
            .map(<[u8]>::trim_ascii)
        {
            let text = str::from_utf8(digits)
                .ok()
                .filter(|text| !text.starts_with('+'));
            let number = text.and_then(|text| text.parse().ok());
            if number.is_none() || length.is_some_and(|known| Some(known) != number) {
                return Err(Broken::Malformed("its Content-Length is not one number"));
            }
            length = number;
        }
    }
    Ok(length)
}
