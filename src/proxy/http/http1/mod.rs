//! An HTTP/1 connection, to a client or to a member.
//!
//! Every message is parsed, and written anew with one framing, so the next hop cannot read its
//! end differently.

mod body;
mod head;
#[cfg(test)]
mod tests;

use std::task::{Context, Poll, Waker, ready};

use http::header::{EXPECT, TE};
use http::{HeaderName, HeaderValue, Method, Version};

use super::headers;
use super::message::{Body, Broken, Frame, Request, Response, content_length};
use crate::net::{Inbox, Outbox, Socket};
use body::{Decoder, Encoder};
use head::put;

/// Less than this waits for what follows at once, to share its system call.
const BATCH_BYTES: usize = 16 << 10;
const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n";

pub(super) struct Connection {
    socket: Socket,
    inbox: Inbox,
    outbox: Outbox,
    searched: usize,
    decoder: Decoder,
    encoder: Encoder,
    keeps_alive: bool,
    asked: Asked,
}

/// What the request in progress means for its response.
#[derive(Default)]
struct Asked {
    is_head: bool,
    is_http10: bool,
    accepts_trailers: bool,
    expects_continue: bool,
}

impl Connection {
    pub(super) fn new(socket: Socket) -> Self {
        let (inbox, outbox, searched, decoder, encoder, asked) = Default::default();
        Self {
            socket,
            inbox,
            outbox,
            searched,
            decoder,
            encoder,
            keeps_alive: false,
            asked,
        }
    }

    fn poll_fill(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Broken>> {
        Poll::Ready(
            match ready!(self.inbox.poll_fill(&mut self.socket, context))? {
                0 => Err(Broken::Closed),
                _ => Ok(()),
            },
        )
    }

    /// Whether some of a message has arrived, and has not been taken.
    pub(super) fn has_input(&self) -> bool {
        !self.inbox.bytes.is_empty()
    }

    /// Whether a new client speaks HTTP/2 instead.
    pub(super) fn poll_is_http2(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Result<bool, Broken>> {
        while self.inbox.bytes.len() < HTTP2_PREFACE.len()
            && HTTP2_PREFACE.starts_with(&self.inbox.bytes)
        {
            ready!(self.poll_fill(context))?;
        }
        Poll::Ready(Ok(self.inbox.bytes.starts_with(HTTP2_PREFACE)))
    }

    fn poll_head(&mut self, context: &mut Context<'_>) -> Poll<Result<bytes::Bytes, Broken>> {
        loop {
            if self.has_input()
                && let Some(head) = head::take(&mut self.inbox.bytes, &mut self.searched)?
            {
                return Poll::Ready(Ok(head));
            }
            ready!(self.poll_fill(context))?;
        }
    }

    pub(super) fn poll_request(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Result<Request, Broken>> {
        let (request, framing) = head::request(&ready!(self.poll_head(context))?)?;
        let says = |name, token| {
            request
                .headers
                .get(name)
                .is_some_and(|it| headers::has_token(it, token))
        };
        let is_http10 = request.version == Version::HTTP_10;
        self.asked = Asked {
            is_head: request.method == Method::HEAD,
            is_http10,
            accepts_trailers: says(TE, "trailers"),
            expects_continue: request.body != Body::None
                && !is_http10
                && says(EXPECT, "100-continue"),
        };
        (self.decoder, self.keeps_alive) = (Decoder::new(Some(request.body)), framing.keeps_alive);
        Poll::Ready(Ok(request))
    }

    /// The first that is not interim.
    pub(super) fn poll_response(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Result<Response, Broken>> {
        loop {
            let (response, framing) =
                head::response(&ready!(self.poll_head(context))?, self.asked.is_head)?;
            if !matches!(response.status.as_u16(), 100 | 102..200) {
                (self.decoder, self.keeps_alive) =
                    (Decoder::new(framing.body), framing.keeps_alive);
                return Poll::Ready(Ok(response));
            }
        }
    }

    pub(super) fn send_request<'a>(
        &mut self,
        request: &Request,
        added: impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)>,
    ) {
        (self.asked.is_head, self.keeps_alive) = (request.method == Method::HEAD, false);
        let output = self.outbox.tail();
        put(
            &[
                request.method.as_str().as_bytes(),
                b" ",
                &request.target,
                b" HTTP/1.1\r\n",
            ],
            output,
        );
        let had_length = head::put_fields(&request.headers, output);
        added.for_each(|(name, value)| {
            put(&[name.as_ref(), b": ", value.as_bytes(), b"\r\n"], output)
        });
        if had_length && request.body == Body::None {
            head::put_length(0, output);
        }
        self.begin_body(request.body, true);
    }

    pub(super) fn send_response(&mut self, response: &Response, is_last: bool) {
        let Response {
            status,
            headers,
            body,
            ..
        } = response;
        let is_unframed = *body == Body::Unsized && self.asked.is_http10;
        // A client that was never told to continue may or may not send its body.
        self.keeps_alive &=
            !(is_last || is_unframed || std::mem::take(&mut self.asked.expects_continue));
        let reason = match &response.reason[..] {
            b"" => status.canonical_reason().unwrap_or_default().as_bytes(),
            reason => reason,
        };
        let output = self.outbox.tail();
        put(
            &[
                b"HTTP/1.1 ",
                status.as_str().as_bytes(),
                b" ",
                reason,
                b"\r\n",
            ],
            output,
        );
        head::put_fields(headers, output);
        match (self.keeps_alive, self.asked.is_http10) {
            _ if status.is_informational() => {}
            (false, _) => put(&[b"connection: close\r\n"], output),
            (true, true) => put(&[b"connection: keep-alive\r\n"], output),
            (true, false) => {}
        }
        if self.asked.is_head || head::has_no_body(*status) {
            let may_have_length = !matches!(status.as_u16(), 101 | 204);
            if may_have_length && let Ok(Some(length)) = content_length(headers) {
                head::put_length(length, output);
            }
            return self.begin_body(Body::None, false);
        }
        if is_unframed {
            self.encoder = Encoder::UntilClose;
            return put(&[b"\r\n"], output);
        }
        if *body == Body::None {
            head::put_length(0, output);
        }
        self.begin_body(*body, self.asked.accepts_trailers);
    }

    fn begin_body(&mut self, body: Body, passes_trailers: bool) {
        let output = self.outbox.tail();
        self.encoder = match body {
            Body::None => Encoder::Done,
            Body::Sized(length) => {
                head::put_length(length, output);
                Encoder::Sized(length)
            }
            Body::Unsized => {
                put(&[b"transfer-encoding: chunked\r\n"], output);
                Encoder::Chunked { passes_trailers }
            }
        };
        put(&[b"\r\n"], output);
    }

    pub(super) fn poll_frame(&mut self, context: &mut Context<'_>) -> Poll<Result<Frame, Broken>> {
        if std::mem::take(&mut self.asked.expects_continue) {
            self.outbox.put(b"HTTP/1.1 100 Continue\r\n\r\n");
        }
        loop {
            if let Some(frame) = self.decoder.decode(&mut self.inbox.bytes)? {
                return Poll::Ready(Ok(frame));
            }
            match self.poll_fill(context) {
                Poll::Ready(Err(Broken::Closed)) => {
                    return Poll::Ready(self.decoder.end_of_input());
                }
                Poll::Ready(filled) => filled?,
                Poll::Pending => {
                    // The peer may be waiting for what is queued. A failure to write shows elsewhere.
                    drop(self.poll_flush(context));
                    return Poll::Pending;
                }
            }
        }
    }

    /// Passes over as much of a request's body as has arrived, and says whether that was all.
    pub(super) fn skip_body(&mut self) -> bool {
        while let Ok(Some(_)) = self.decoder.decode(&mut self.inbox.bytes) {}
        self.decoder == Decoder::Done
    }

    pub(super) fn poll_room(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Broken>> {
        if self.outbox.len() < BATCH_BYTES {
            Poll::Ready(Ok(()))
        } else {
            self.poll_flush(context)
        }
    }

    pub(super) fn send(&mut self, frame: Frame) -> Result<(), Broken> {
        self.encoder.encode(frame, &mut self.outbox)
    }

    pub(super) fn poll_flush(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Broken>> {
        self.outbox
            .poll_flush(&mut self.socket, context)
            .map_err(Broken::from)
    }

    /// Ready if the peer closes while it owes nothing.
    pub(super) fn poll_gone(&mut self, context: &mut Context<'_>) -> Poll<Broken> {
        if self.decoder != Decoder::Done || self.has_input() {
            return Poll::Pending;
        }
        ready!(self.poll_fill(context)).map_or_else(Poll::Ready, |()| Poll::Pending)
    }

    pub(super) fn close_after_this(&mut self) {
        self.keeps_alive = false;
    }

    /// Whether both messages are complete, and another request may follow.
    pub(super) fn is_reusable(&self) -> bool {
        self.keeps_alive
            && self.decoder == Decoder::Done
            && self.encoder == Encoder::Done
            && self.outbox.is_flushed()
    }

    /// Whether a member has neither closed it nor sent anything since its last response.
    pub(super) fn is_quiet(&mut self) -> bool {
        self.poll_gone(&mut Context::from_waker(Waker::noop()))
            .is_pending()
            && !self.has_input()
    }

    /// For another protocol, which gets what has already arrived.
    pub(super) fn upgrade(&mut self) -> &mut Socket {
        self.close_after_this();
        self.socket.unread(self.inbox.bytes.split().freeze());
        &mut self.socket
    }

    /// Closes after these last bytes, if no response is in their way.
    pub(super) async fn close(mut self, last: &[u8]) {
        drop(self.poll_flush(&mut Context::from_waker(Waker::noop())));
        // Where the close is what ends a body, an orderly one would make it look complete.
        if self.encoder == Encoder::UntilClose || !self.outbox.is_flushed() {
            return self.socket.abort();
        }
        self.socket.close(last).await;
    }

    pub(super) fn into_socket(mut self) -> Socket {
        self.upgrade();
        self.socket
    }
}
