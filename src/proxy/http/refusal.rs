//! The answers that the proxy gives itself.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, StatusCode};
use serde_json::json;

use super::grpc::{self, Code};
use super::headers;
use super::message::{Body, MAX_HEAD_BYTES, Response};
use crate::net::Stalled;

/// Why a request got no response from a member.
#[derive(Clone, Debug)]
pub(super) struct Refusal {
    pub reason: Reason,
    message: String,
}

/// The fixed causes that responses and metrics share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reason {
    BadRequest,
    NoKey,
    SlowClient,
    HeadTooLarge,
    Unsupported,
    MemberFailed,
    NoRing,
    NoMember,
    Fenced,
    TooManyConnections,
    MemberTimeout,
    Loop,
    OutOfMemory,
    KeyMoved,
}

impl Reason {
    pub(super) const ALL: [Self; 14] = [
        Self::BadRequest,
        Self::NoKey,
        Self::SlowClient,
        Self::HeadTooLarge,
        Self::Unsupported,
        Self::MemberFailed,
        Self::NoRing,
        Self::NoMember,
        Self::Fenced,
        Self::TooManyConnections,
        Self::MemberTimeout,
        Self::Loop,
        Self::OutOfMemory,
        Self::KeyMoved,
    ];

    pub(super) fn because(self, message: impl Into<String>) -> Refusal {
        Refusal {
            reason: self,
            message: message.into(),
        }
    }

    pub(super) fn label(self) -> &'static str {
        self.spellings().0
    }

    fn status(self) -> StatusCode {
        StatusCode::from_u16(self.spellings().1).expect("a status has three digits")
    }

    fn spellings(self) -> (&'static str, u16, Code) {
        match self {
            Self::BadRequest => ("bad_request", 400, Code::InvalidArgument),
            Self::NoKey => ("no_key", 400, Code::InvalidArgument),
            Self::SlowClient => ("slow_client", 408, Code::DeadlineExceeded),
            Self::HeadTooLarge => ("head_too_large", 431, Code::InvalidArgument),
            Self::Unsupported => ("unsupported", 501, Code::Unimplemented),
            Self::MemberFailed => ("member_failed", 502, Code::Unavailable),
            Self::NoRing => ("no_ring", 503, Code::Unavailable),
            Self::NoMember => ("no_member", 503, Code::Unavailable),
            Self::Fenced => ("fenced", 503, Code::Unavailable),
            Self::TooManyConnections => ("too_many_connections", 503, Code::Unavailable),
            Self::MemberTimeout => ("member_timeout", 504, Code::DeadlineExceeded),
            Self::Loop => ("loop", 508, Code::Internal),
            Self::OutOfMemory => ("out_of_memory", 503, Code::Unavailable),
            Self::KeyMoved => ("key_moved", 503, Code::Unavailable),
        }
    }
}

impl Refusal {
    pub(super) fn head_too_large() -> Self {
        let message = format!(
            "a request's target and headers may take {MAX_HEAD_BYTES} bytes, in 100 fields"
        );
        Reason::HeadTooLarge.because(message)
    }

    pub(super) fn of_stall(what: &str, stalled: Stalled) -> Self {
        match stalled {
            Stalled::TimedOut => {
                Reason::SlowClient.because(format!("{what} took longer than --http-client-timeout"))
            }
            Stalled::Evicted => Reason::OutOfMemory.because(format!(
                "{what} stalled while the sidecar was at its --memory-limit"
            )),
        }
    }

    /// With its body. A gRPC client reads none, so it is told in a gRPC status.
    pub(super) fn to_response(&self, is_grpc: bool) -> (Response, Bytes) {
        let ((label, _, code), words) = (self.reason.spellings(), self.json());
        let (status, kind, mut headers, body) = if is_grpc {
            (
                StatusCode::OK,
                "application/grpc",
                grpc::status(code, &self.message),
                Body::None,
            )
        } else {
            let headers = HeaderMap::from_iter([(CONTENT_LENGTH, words.len().into())]);
            (
                self.reason.status(),
                "application/json",
                headers,
                Body::Sized(words.len() as u64),
            )
        };
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(kind));
        headers.insert(&headers::ERROR, HeaderValue::from_static(label));
        (
            Response {
                status,
                reason: Bytes::new(),
                headers,
                body,
            },
            words.into(),
        )
    }

    /// For a connection that has no request to answer.
    pub(super) fn to_http1(&self) -> String {
        let (label, status, body) = (self.reason.label(), self.reason.status(), self.json());
        format!(
            "HTTP/1.1 {status}\r\nconnection: close\r\ncontent-type: application/json\r\n\
             content-length: {}\r\n{}: {label}\r\n\r\n{body}",
            body.len(),
            headers::ERROR,
        )
    }

    fn json(&self) -> String {
        format!(
            "{}\n",
            json!({"error": self.message, "reason": self.reason.label()})
        )
    }
}
