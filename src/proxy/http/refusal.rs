//! The answers that the proxy gives itself.

use bytes::Bytes;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::{Response, StatusCode};
use serde_json::json;

use super::grpc::{self, Code};
use super::headers;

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
}

impl Reason {
    pub(super) const ALL: [Self; 12] = [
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
        }
    }
}

impl Refusal {
    /// A gRPC client reads no body, so it is told in a gRPC status.
    pub(super) fn to_response(&self, is_grpc: bool) -> Response<Option<Bytes>> {
        let (label, _, code) = self.reason.spellings();
        let mut response = Response::new((!is_grpc).then(|| self.json().into()));
        let content_type = if is_grpc {
            *response.headers_mut() = grpc::status(code, &self.message);
            "application/grpc"
        } else {
            *response.status_mut() = self.reason.status();
            "application/json"
        };
        response
            .headers_mut()
            .insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        response
            .headers_mut()
            .insert(&headers::ERROR, HeaderValue::from_static(label));
        response
    }

    /// For a connection that has no request for hyper to answer.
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
