//! A response's body.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};

use super::{Interrupted, Upload};
use crate::net::Stall;
use crate::proxy::http::client::Busy;
use crate::proxy::http::grpc::{self, Code};
use crate::proxy::http::member::Attempt;
use crate::proxy::http::outbound::Outbound;

pub enum Download {
    Relayed(Relay),
    /// The proxy's own words, if any are left to send.
    Own(Option<Bytes>),
}

/// A member's body. hyper drops it when it ends or the client leaves, which ends the request.
pub struct Relay {
    body: Incoming,
    stall: Stall,
    is_grpc: bool,
    upload: Upload,
    attempt: Attempt,
    _client: Busy,
}

type Polled = Poll<Option<Result<Frame<Bytes>, Interrupted>>>;

impl Relay {
    /// `patience` is how long the member may pause.
    pub fn new(
        body: Incoming,
        patience: Option<Duration>,
        request: &Outbound,
        attempt: Attempt,
        client: Busy,
    ) -> Self {
        Self {
            body,
            stall: Stall::new(patience),
            is_grpc: request.is_grpc,
            upload: request.upload.clone(),
            attempt,
            _client: client,
        }
    }

    fn poll_frame(&mut self, context: &mut Context<'_>) -> Polled {
        let polled = Pin::new(&mut self.body).poll_frame(context);
        let interruption = match ready!(self.stall.watch(context, polled)) {
            Ok(None) => return Poll::Ready(None),
            Ok(Some(Ok(frame))) => return Poll::Ready(Some(Ok(frame))),
            Ok(Some(Err(error))) => Interrupted::Broken(error),
            Err(_) => Interrupted::Stalled,
        };
        if self.upload.client_fault().is_some() {
            return Poll::Ready(Some(Err(interruption)));
        }
        let member = self.attempt.member();
        member.note(&format_args!("did not finish a response: {interruption}"));
        // A reset stream reads as INTERNAL, where a gRPC client that lost its server expects UNAVAILABLE.
        Poll::Ready(Some(if self.is_grpc {
            Ok(Frame::trailers(grpc::status(
                Code::Unavailable,
                &format!("{} broke off the call", member.name),
            )))
        } else {
            Err(interruption)
        }))
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = Interrupted;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Polled {
        match self.get_mut() {
            Self::Relayed(relay) => relay.poll_frame(context),
            Self::Own(words) => Poll::Ready(words.take().map(Frame::data).map(Ok)),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Relayed(relay) => relay.body.is_end_stream(),
            Self::Own(words) => words.is_none(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Relayed(relay) => relay.body.size_hint(),
            Self::Own(words) => SizeHint::with_exact(words.as_ref().map_or(0, Bytes::len) as u64),
        }
    }
}
