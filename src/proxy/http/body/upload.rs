//! A request's body. It streams to one member at a time, and its start is kept for the next.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use hyper::HeaderMap;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::Interrupted;
use crate::net::Stall;
use crate::proxy::http::client::Busy;
use crate::proxy::http::refusal::{Reason, Refusal};

/// Once more than this has gone to a member, the request cannot go to another.
const MAX_KEPT_BYTES: usize = 64 * 1024;

/// `None` for the many requests that have no body.
#[derive(Clone)]
pub struct Upload(Option<Arc<Mutex<Shared>>>);

/// One attempt's pass over an [`Upload`].
pub struct UploadReader {
    shared: Option<Arc<Mutex<Shared>>>,
    attempt: u32,
}

struct Shared {
    source: Incoming,
    /// Only this attempt's reader may read: hyper can hold on to a failed one for a while.
    attempt: u32,
    /// A copy of what has been read, while `is_keeping`.
    kept: Recording,
    is_keeping: bool,
    /// Something has been read that is not in `kept`.
    is_spent: bool,
    /// What this attempt has to send before it reads on.
    owed: Recording,
    has_ended: bool,
    stall: Stall,
    last_read: Instant,
    fault: Option<Reason>,
    _client: Busy,
}

#[derive(Clone, Default)]
struct Recording {
    data: Vec<u8>,
    trailers: Option<HeaderMap>,
}

type Polled = Poll<Option<Result<Frame<Bytes>, Interrupted>>>;

impl Upload {
    pub fn new(source: Incoming, keep: bool, patience: Option<Duration>, client: &Busy) -> Self {
        Self((!source.is_end_stream()).then(|| {
            Arc::new(Mutex::new(Shared {
                source,
                attempt: 0,
                kept: Recording::default(),
                is_keeping: keep,
                is_spent: false,
                owed: Recording::default(),
                has_ended: false,
                stall: Stall::new(patience),
                last_read: Instant::now(),
                fault: None,
                _client: client.clone(),
            }))
        }))
    }

    pub fn reader(&self) -> UploadReader {
        UploadReader {
            shared: self.0.clone(),
            attempt: self.0.as_ref().map_or(0, |shared| shared.lock().attempt),
        }
    }

    /// Cuts off the readers so far. True if a new one would give the whole body.
    pub fn rewind(&self) -> bool {
        self.0.as_ref().is_none_or(|shared| {
            let mut shared = shared.lock();
            shared.attempt += 1;
            shared.stall.stop_waiting();
            shared.owed = shared.kept.clone();
            !shared.is_spent
        })
    }

    /// Frees the copy: a member has responded, so there will be no other attempt.
    pub fn commit(&self) {
        if let Some(shared) = &self.0 {
            shared.lock().stop_keeping();
        }
    }

    /// When a member last had all that the client had sent. Until then its silence is no fault.
    pub fn last_progress(&self) -> Option<Instant> {
        let shared = self.0.as_ref()?.lock();
        Some(if shared.stall.is_waiting() {
            Instant::now()
        } else {
            shared.last_read
        })
    }

    /// If it was the client that made an attempt fail.
    pub fn client_fault(&self) -> Option<Refusal> {
        Some(match self.0.as_ref()?.lock().fault? {
            Reason::SlowClient => {
                Reason::SlowClient.because("the request's body stalled for --http-client-timeout")
            }
            reason => reason.because("the request's body is malformed or incomplete"),
        })
    }
}

impl Shared {
    fn poll_frame(&mut self, context: &mut Context<'_>) -> Polled {
        if !self.owed.data.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(
                std::mem::take(&mut self.owed.data).into(),
            ))));
        }
        if self.has_ended {
            return Poll::Ready(self.owed.trailers.take().map(Frame::trailers).map(Ok));
        }
        let polled = Pin::new(&mut self.source).poll_frame(context);
        let read = ready!(self.stall.watch(context, polled));
        self.last_read = Instant::now();
        let (fault, interruption) = match read {
            Ok(Some(Ok(frame))) => {
                self.has_ended = frame.is_trailers() || self.source.is_end_stream();
                self.keep(&frame);
                return Poll::Ready(Some(Ok(frame)));
            }
            Ok(None) => {
                self.has_ended = true;
                return Poll::Ready(None);
            }
            Ok(Some(Err(error))) => (Reason::BadRequest, Interrupted::Broken(error)),
            Err(_) => (Reason::SlowClient, Interrupted::Stalled),
        };
        self.fault = Some(fault);
        self.stop_keeping();
        Poll::Ready(Some(Err(interruption)))
    }

    /// Copies, because a small frame can pin a large read buffer.
    fn keep(&mut self, frame: &Frame<Bytes>) {
        let data = frame.data_ref().map_or(&[][..], |data| data);
        if self.is_keeping && self.kept.data.len() + data.len() <= MAX_KEPT_BYTES {
            self.kept.data.extend_from_slice(data);
            self.kept.trailers = frame.trailers_ref().cloned();
        } else {
            self.stop_keeping();
        }
    }

    fn stop_keeping(&mut self) {
        (self.kept, self.is_keeping, self.is_spent) = (Recording::default(), false, true);
    }
}

impl Body for UploadReader {
    type Data = Bytes;
    type Error = Interrupted;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Polled {
        match self.shared.as_ref().map(|shared| shared.lock()) {
            None => Poll::Ready(None),
            Some(mut shared) if shared.attempt == self.attempt => shared.poll_frame(context),
            Some(_) => Poll::Ready(Some(Err(Interrupted::Superseded))),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.shared.as_ref().is_none_or(|shared| {
            let Shared {
                attempt,
                has_ended,
                owed,
                ..
            } = &*shared.lock();
            *attempt == self.attempt
                && *has_ended
                && owed.data.is_empty()
                && owed.trailers.is_none()
        })
    }

    fn size_hint(&self) -> SizeHint {
        let Some(shared) = self.shared.as_ref().map(|shared| shared.lock()) else {
            return SizeHint::with_exact(0);
        };
        let unread = shared.source.size_hint().exact();
        unread
            .map(|unread| SizeHint::with_exact(unread + shared.owed.data.len() as u64))
            .unwrap_or_default()
    }
}
