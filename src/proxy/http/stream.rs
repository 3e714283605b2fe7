//! One side of a request in either version of HTTP, and the passing of a body between two.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::message::{Body, Broken, Frame, Response};
use super::{http1, http2};
use crate::net::{Stall, Stalled};

pub(super) enum Stream {
    Http1(Box<http1::Connection>),
    Http2(http2::Stream),
}

macro_rules! either {
    ($stream:ident.$($call:tt)*) => {
        match $stream {
            Stream::Http1(it) => it.$($call)*,
            Stream::Http2(it) => it.$($call)*,
        }
    };
}

impl Stream {
    pub(super) fn poll_response(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Result<Response, Broken>> {
        either!(self.poll_response(context))
    }

    pub(super) fn poll_frame(&mut self, context: &mut Context<'_>) -> Poll<Result<Frame, Broken>> {
        either!(self.poll_frame(context))
    }

    /// Ready when the peer has left.
    pub(super) fn poll_gone(&mut self, context: &mut Context<'_>) -> Poll<Broken> {
        either!(self.poll_gone(context))
    }

    fn poll_room(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Broken>> {
        either!(self.poll_room(context))
    }

    pub(super) fn send(&mut self, frame: Frame) -> Result<(), Broken> {
        either!(self.send(frame))
    }

    /// `is_last` closes an HTTP/1 connection after it.
    pub(super) fn send_response(
        &mut self,
        response: Response,
        is_last: bool,
    ) -> Result<(), Broken> {
        match self {
            Self::Http1(connection) => connection.send_response(&response, is_last),
            Self::Http2(stream) => stream.send_response(response)?,
        }
        Ok(())
    }

    /// An HTTP/2 connection has a task that writes for all its streams.
    pub(super) fn poll_flush(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Broken>> {
        match self {
            Self::Http1(connection) => connection.poll_flush(context),
            Self::Http2(_) => Poll::Ready(Ok(())),
        }
    }
}

/// Passes a body on a frame at a time, and reads only as fast as the other side takes it.
pub(super) struct Relay {
    state: State,
    /// How long the sender may pause.
    timeout: Option<Duration>,
    stall: Stall,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    AwaitingSender,
    AwaitingReceiver,
    Flushing,
    Done,
}

pub(super) enum Fault {
    Sender(Broken),
    Receiver(Broken),
}

impl Relay {
    pub(super) fn new(body: Body, timeout: Option<Duration>) -> Self {
        let state = if body == Body::None {
            State::Flushing
        } else {
            State::AwaitingReceiver
        };
        Self {
            state,
            timeout,
            stall: Stall::default(),
        }
    }

    pub(super) fn awaits_sender(&self) -> bool {
        self.state == State::AwaitingSender
    }

    pub(super) fn is_done(&self) -> bool {
        self.state == State::Done
    }

    /// It is done after a fault too.
    pub(super) fn poll(
        &mut self,
        context: &mut Context<'_>,
        mut read: impl FnMut(&mut Context<'_>) -> Poll<Result<Frame, Broken>>,
        to: &mut Stream,
    ) -> Poll<Result<(), Fault>> {
        let mut run = || loop {
            match self.state {
                State::Done => return Poll::Ready(Ok(())),
                State::Flushing => return to.poll_flush(context).map_err(Fault::Receiver),
                _ => self.state = State::AwaitingReceiver,
            }
            ready!(to.poll_room(context)).map_err(Fault::Receiver)?;
            let Poll::Ready(frame) = read(context).map_err(Fault::Sender)? else {
                ready!(to.poll_flush(context)).map_err(Fault::Receiver)?;
                self.state = State::AwaitingSender;
                ready!((self.timeout).map_or(Poll::Pending, |it| self.stall.poll(context, it)));
                return Poll::Ready(Err(Fault::Sender(Stalled::TimedOut.into())));
            };
            self.stall.note_progress();
            if !matches!(frame, Frame::Data(_)) {
                self.state = State::Flushing;
            }
            to.send(frame).map_err(Fault::Receiver)?;
        };
        let outcome = ready!(run());
        self.state = State::Done;
        Poll::Ready(outcome)
    }
}
