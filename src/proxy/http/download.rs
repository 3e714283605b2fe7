//! From the head of a member's response to the end of the request.

use std::future::poll_fn;
use std::task::Poll;
use std::time::SystemTime;

use http::header::{CONTENT_TYPE, DATE};
use http::{HeaderMap, HeaderValue, StatusCode};

use super::grpc::{self, Code};
use super::headers;
use super::member::Attempt;
use super::message::{Broken, Frame, Response};
use super::outbound::Outbound;
use super::refusal::{Reason, Refusal};
use super::stream::{Fault, Relay, Stream};
use crate::net::{Stall, Stalled};

/// Makes a member's response the client's.
pub(super) fn adapt(
    response: &mut Response,
    request: &Outbound,
    attempt: &Attempt,
    client: &Stream,
) -> Result<(), Refusal> {
    let broke_protocol =
        |how| Reason::MemberFailed.because(format!("{} {how}", attempt.member.name));
    let hop = headers::strip_hop_by_hop(&mut response.headers);
    if hop.unknown_coding {
        return Err(broke_protocol("used a transfer coding other than chunked"));
    }
    match (response.status, hop.upgrade, client) {
        (StatusCode::SWITCHING_PROTOCOLS, Some(protocol), _)
            if request.may_upgrade && hop.wants_upgrade =>
        {
            headers::set_upgrade(&mut response.headers, protocol)
        }
        (StatusCode::SWITCHING_PROTOCOLS, ..) => {
            return Err(broke_protocol(
                "switched protocols without an agreed upgrade",
            ));
        }
        (StatusCode::UPGRADE_REQUIRED, Some(protocol), Stream::Http1(_)) => {
            headers::set_upgrade(&mut response.headers, protocol)
        }
        _ => {}
    }
    attempt.sign(&mut response.headers);
    if !request.is_grpc {
        add_date(&mut response.headers);
    }
    Ok(())
}

pub(super) fn add_date(headers: &mut HeaderMap) {
    if !headers.contains_key(DATE)
        && let Ok(now) = HeaderValue::try_from(httpdate::fmt_http_date(SystemTime::now()))
    {
        headers.insert(DATE, now);
    }
}

/// Whether it may last, and be quiet, for any time.
pub(super) fn is_open_ended(response: &Response, request: &Outbound) -> bool {
    let kind = || response.headers.get(CONTENT_TYPE);
    request.is_grpc
        || response.status == StatusCode::SWITCHING_PROTOCOLS
        || kind().is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream"))
}

/// Passes both bodies on until they end.
pub(super) async fn relay(
    mut download: Relay,
    status: StatusCode,
    request: &mut Outbound,
    member: &mut Stream,
    client: &mut Stream,
) -> Result<(), Fault> {
    // A member that has answered in full may still want the rest of a request that it accepts.
    let finishes_upload = status.is_success() && !request.is_grpc;
    let mut silence = Stall::default();
    poll_fn(|context| {
        (request
            .upload
            .advance(context, client, member, &mut silence))
        .map_err(Fault::Receiver)?;
        if download
            .poll(context, |context| member.poll_frame(context), client)?
            .is_pending()
        {
            return client
                .poll_gone(context)
                .map(|broken| Err(Fault::Receiver(broken)));
        }
        if request.upload.is_done() || !finishes_upload || member.poll_gone(context).is_ready() {
            return Poll::Ready(Ok(()));
        }
        if request.upload.awaits_client() {
            return Poll::Pending;
        }
        silence
            .poll(context, request.timeout)
            .map(|()| Err(Fault::Sender(Stalled::TimedOut.into())))
    })
    .await?;
    if status == StatusCode::SWITCHING_PROTOCOLS
        && let (Stream::Http1(client), Stream::Http1(member)) = (client, member)
    {
        // Either side may leave abruptly. Dropping the other is all there is to do about it.
        drop(
            Box::pin(tokio::io::copy_bidirectional(
                client.upgrade(),
                member.upgrade(),
            ))
            .await,
        );
    }
    Ok(())
}

/// Ends a response that has begun, so that it does not look complete. A member's reset is passed
/// on, since a gRPC client takes its status from the code.
pub(super) fn break_off(client: &mut Stream, is_grpc: bool, cause: Option<&Broken>, message: &str) {
    let Stream::Http2(stream) = client else {
        return;
    };
    match cause.and_then(Broken::reset) {
        Some(reason) => stream.reset(reason),
        None if is_grpc => drop(stream.send(Frame::Trailers(
            grpc::status(Code::Unavailable, message).into(),
        ))),
        None => stream.reset(h2::Reason::INTERNAL_ERROR),
    }
}
