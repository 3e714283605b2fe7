//! One HTTP/2 stream, from a client or to a member.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use http::{HeaderMap, HeaderValue, Version};

use super::message::{Body, Broken, Frame, Request, Response, content_length};
use crate::net::Stall;

/// How far the sender of a stream may run ahead of its reader.
pub(super) const STREAM_WINDOW: u32 = 256 * 1024;
/// How much of a stream may wait for its socket.
pub(super) const SEND_BUFFER: usize = 64 * 1024;
/// So much is sent without asking for room, which most messages then never do.
const UNASKED_BYTES: usize = 4096;

/// Room for every stream's window, so that streams that nobody reads cannot starve the others.
pub(super) fn connection_window(streams: u32) -> u32 {
    streams.saturating_mul(STREAM_WINDOW).min(i32::MAX as u32)
}

pub(super) struct Stream {
    input: Input,
    output: Output,
    unasked: usize,
    stall: Stall,
}

enum Input {
    Head(ResponseFuture),
    Body(RecvStream),
}

enum Output {
    Head(SendResponse<Bytes>),
    Body(SendStream<Bytes>),
}

fn body_of(headers: &HeaderMap, stream: &RecvStream) -> Body {
    match content_length(headers) {
        _ if stream.is_end_stream() => Body::None,
        Ok(Some(length)) => Body::Sized(length),
        _ => Body::Unsized,
    }
}

impl Stream {
    fn new(input: Input, output: Output) -> Self {
        Self {
            input,
            output,
            unasked: 0,
            stall: Stall::default(),
        }
    }

    pub(super) fn accept(
        request: http::Request<RecvStream>,
        response: SendResponse<Bytes>,
    ) -> (Request, Self) {
        let (head, stream) = request.into_parts();
        let target = head.uri.path_and_query().map_or("/", |it| it.as_str());
        let request = Request {
            method: head.method,
            target: Bytes::copy_from_slice(target.as_bytes()),
            authority: head
                .uri
                .authority()
                .and_then(|it| HeaderValue::from_str(it.as_str()).ok()),
            version: Version::HTTP_2,
            body: body_of(&head.headers, &stream),
            headers: head.headers,
        };
        (
            request,
            Self::new(Input::Body(stream), Output::Head(response)),
        )
    }

    pub(super) fn open(
        sender: &mut SendRequest<Bytes>,
        head: http::Request<()>,
        body: Body,
    ) -> Result<Self, h2::Error> {
        let (response, stream) = sender.send_request(head, body == Body::None)?;
        Ok(Self::new(Input::Head(response), Output::Body(stream)))
    }

    pub(super) fn poll_response(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Result<Response, Broken>> {
        let Input::Head(response) = &mut self.input else {
            return Poll::Pending;
        };
        let (head, stream) = ready!(Pin::new(response).poll(context))?.into_parts();
        let body = body_of(&head.headers, &stream);
        self.input = Input::Body(stream);
        Poll::Ready(Ok(Response {
            status: head.status,
            reason: Bytes::new(),
            headers: head.headers,
            body,
        }))
    }

    pub(super) fn send_response(&mut self, response: Response) -> Result<(), Broken> {
        if let Output::Head(responder) = &mut self.output {
            let mut head = http::Response::new(());
            (*head.status_mut(), *head.headers_mut()) = (response.status, response.headers);
            self.output = Output::Body(responder.send_response(head, response.body == Body::None)?);
        }
        Ok(())
    }

    pub(super) fn poll_frame(&mut self, context: &mut Context<'_>) -> Poll<Result<Frame, Broken>> {
        let Input::Body(stream) = &mut self.input else {
            return Poll::Pending;
        };
        Poll::Ready(Ok(match ready!(stream.poll_data(context)).transpose()? {
            Some(data) => {
                stream.flow_control().release_capacity(data.len())?;
                if stream.is_end_stream() {
                    Frame::Last(data)
                } else {
                    Frame::Data(data)
                }
            }
            None => ready!(stream.poll_trailers(context))?
                .map_or(Frame::Last(Bytes::new()), |it| Frame::Trailers(it.into())),
        }))
    }

    pub(super) fn poll_room(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Broken>> {
        let (Output::Body(stream), UNASKED_BYTES..) = (&mut self.output, self.unasked) else {
            return Poll::Ready(Ok(()));
        };
        stream.reserve_capacity(1);
        while stream.capacity() == 0 {
            match stream.poll_capacity(context) {
                Poll::Ready(capacity) => drop(capacity.ok_or(Broken::Closed)??),
                Poll::Pending => {
                    return self
                        .stall
                        .poll_holding(context, None)
                        .map(|it| Err(it.into()));
                }
            }
        }
        // A stream that has nothing to send must not keep any of the connection's window.
        stream.reserve_capacity(0);
        self.stall.note_progress();
        self.unasked = 0;
        Poll::Ready(Ok(()))
    }

    pub(super) fn send(&mut self, frame: Frame) -> Result<(), Broken> {
        let Output::Body(stream) = &mut self.output else {
            return Err(Broken::Closed);
        };
        Ok(match frame {
            Frame::Data(data) => {
                // A frame costs memory however little it holds.
                self.unasked += data.len().max(256);
                stream.send_data(data, false)
            }
            Frame::Last(data) => stream.send_data(data, true),
            Frame::Trailers(trailers) => stream.send_trailers(*trailers),
        }?)
    }

    pub(super) fn poll_gone(&mut self, context: &mut Context<'_>) -> Poll<Broken> {
        let reset = match &mut self.output {
            Output::Head(responder) => responder.poll_reset(context),
            Output::Body(stream) => stream.poll_reset(context),
        };
        reset.map(|reset| reset.map_or_else(Broken::from, |_| Broken::Closed))
    }

    pub(super) fn reset(&mut self, reason: Reason) {
        match &mut self.output {
            Output::Head(responder) => responder.send_reset(reason),
            Output::Body(stream) => stream.send_reset(reason),
        }
    }
}
