//! A request's body. It streams to one member at a time, and its start is kept for the next.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use http::HeaderMap;

use super::message::{Body, Broken, Frame};
use super::stream::{Fault, Relay, Stream};
use crate::net::Stall;

/// Once more than this has gone to a member, the request cannot go to another.
const MAX_KEPT_BYTES: usize = 64 * 1024;

pub(super) struct Upload {
    body: Body,
    timeout: Option<Duration>,
    relay: Relay,
    /// All that has been read, or `None` once that is more than may be kept.
    kept: Option<Kept>,
    room: usize,
    /// Whether this attempt has yet to send what is kept.
    owes_kept: bool,
}

#[derive(Default)]
struct Kept {
    data: Vec<u8>,
    /// With any trailers, once the body has ended.
    end: Option<Option<Box<HeaderMap>>>,
    /// How much of the data this attempt has sent.
    sent: usize,
}

impl Upload {
    pub(super) fn new(body: Body, may_resend: bool, timeout: Option<Duration>) -> Self {
        Self {
            body,
            timeout,
            relay: Relay::new(body, timeout),
            kept: Some(Kept::default()),
            room: if may_resend { MAX_KEPT_BYTES } else { 0 },
            owes_kept: false,
        }
    }

    /// Starts again, for another attempt. False if that could not send the whole body.
    pub(super) fn rewind(&mut self) -> bool {
        (self.relay, self.owes_kept) = (Relay::new(self.body, self.timeout), true);
        self.kept.as_mut().map(|kept| kept.sent = 0).is_some()
    }

    /// Whether it can be sent again, however much of it has gone out.
    pub(super) fn is_kept_whole(&self) -> bool {
        match self.body {
            Body::None => true,
            Body::Sized(length) => length <= self.room as u64,
            Body::Unsized => false,
        }
    }

    /// Keeps no more: a member has responded, so there will be no other attempt.
    pub(super) fn commit(&mut self) {
        self.room = 0;
        self.kept.take_if(|_| !self.owes_kept);
    }

    /// While it does, a member's silence is no fault.
    pub(super) fn awaits_client(&self) -> bool {
        self.relay.awaits_sender()
    }

    pub(super) fn is_done(&self) -> bool {
        self.relay.is_done()
    }

    /// Sends what it can, and restarts the member's `silence` if that was anything. A member that
    /// takes no more may still respond, so that is no error unless the memory is needed.
    pub(super) fn advance(
        &mut self,
        context: &mut Context<'_>,
        client: &mut Stream,
        member: &mut Stream,
        silence: &mut Stall,
    ) -> Result<(), Broken> {
        let Self {
            kept,
            room,
            owes_kept,
            ..
        } = self;
        let read = |context: &mut Context<'_>| {
            let owed = kept.as_mut().filter(|_| *owes_kept).and_then(Kept::replay);
            *owes_kept = owed.is_some();
            let frame = match owed {
                Some(frame) => frame,
                None => {
                    let frame = ready!(client.poll_frame(context))?;
                    kept.take_if(|kept| !kept.add(&frame, *room));
                    frame
                }
            };
            silence.note_progress();
            Poll::Ready(Ok(frame))
        };
        match self.relay.poll(context, read, member) {
            Poll::Ready(Err(
                Fault::Sender(broken) | Fault::Receiver(broken @ Broken::Stalled(_)),
            )) => Err(broken),
            _ => Ok(()),
        }
    }
}

impl Kept {
    /// Copies, because a small frame can pin a large read buffer.
    fn add(&mut self, frame: &Frame, room: usize) -> bool {
        let (data, end) = match frame {
            Frame::Data(data) => (&data[..], None),
            Frame::Last(data) => (&data[..], Some(None)),
            Frame::Trailers(trailers) => (&[][..], Some(Some(trailers.clone()))),
        };
        let fits = self.data.len() + data.len() <= room;
        if fits {
            self.data.extend_from_slice(data);
            (self.end, self.sent) = (end, self.data.len());
        }
        fits
    }

    fn replay(&mut self) -> Option<Frame> {
        if std::mem::replace(&mut self.sent, self.data.len()) < self.data.len() {
            return Some(Frame::Data(self.data.clone().into()));
        }
        Some(
            self.end
                .clone()?
                .map_or(Frame::Last(Default::default()), Frame::Trailers),
        )
    }
}
