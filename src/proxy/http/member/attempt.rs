//! One request's use of one member.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::Duration;

use http::header::{HOST, HeaderMap, HeaderValue};

use super::failure::Failure;
use super::{EITHER_VERSION, Member, http2::Slot};
use crate::net::Stall;
use crate::proxy::http::message::{Broken, Response};
use crate::proxy::http::outbound::Outbound;
use crate::proxy::http::stream::Stream;
use crate::proxy::http::{headers, http1, http2};

/// How many connections in a row may turn out to be closed before the member is to blame.
const MAX_CONNECTIONS_TRIED: usize = 4;
/// A member that closes an idle connection just as a request is written looks like one that crashed
/// on it. So a request that cannot be repeated takes none that a server could find idle for long.
const FRESH: Duration = Duration::from_millis(500);

/// It counts as a request in flight for exactly as long as it exists, however the request ends.
pub(in crate::proxy::http) struct Attempt {
    pub member: Arc<Member>,
    pub chosen_by: Arc<RingVersion>,
    /// From when the request is sent.
    pub stream: Option<Stream>,
    slot: Option<Slot>,
}

/// Which ring chose a member.
#[derive(Debug)]
pub(in crate::proxy::http) struct RingVersion {
    pub number: u64,
    pub revision: HeaderValue,
    pub epoch: Option<HeaderValue>,
}

pub(in crate::proxy::http) enum NoResponse {
    ClientLeft,
    BadBody(Broken),
    Member(Failure),
}

impl Attempt {
    pub(in crate::proxy::http) fn new(member: Arc<Member>, chosen_by: Arc<RingVersion>) -> Self {
        member.requests.fetch_add(1, Relaxed);
        member.in_flight.fetch_add(1, Relaxed);
        member.shared.in_flight.fetch_add(1, Relaxed);
        Self {
            member,
            chosen_by,
            stream: None,
            slot: None,
        }
    }

    /// Says in a response who served it.
    pub(in crate::proxy::http) fn sign(&self, response: &mut HeaderMap) {
        response.insert(&headers::MEMBER, self.member.label.clone());
        response.insert(&headers::REVISION, self.chosen_by.revision.clone());
    }

    /// Sends a request and waits for the head of its response.
    pub(in crate::proxy::http) async fn exchange(
        &mut self,
        request: &mut Outbound,
        client: &mut Stream,
        silence: &mut Stall,
    ) -> Result<Response, NoResponse> {
        let (is_idempotent, pool_timeout) = (
            request.head.method.is_idempotent(),
            self.member.shared.pool_timeout,
        );
        let mut max_idle = if is_idempotent && request.upload.is_kept_whole() {
            pool_timeout
        } else {
            pool_timeout.min(FRESH)
        };
        for _ in 0..MAX_CONNECTIONS_TRIED {
            let pooled = self.take_pooled(request, max_idle);
            let was_idle = pooled && !request.is_http2;
            if !pooled {
                // Boxed, to keep the state of this rare path out of every request's future.
                Box::pin(self.connect(request))
                    .await
                    .map_err(NoResponse::Member)?;
            }
            if poll_fn(|context| Poll::Ready(client.poll_gone(context).is_ready())).await {
                return Err(NoResponse::ClientLeft);
            }
            self.send(request);
            let failure = match self.receive(request, client, silence).await {
                Err(NoResponse::Member(failure)) => failure,
                outcome => return outcome,
            };
            self.stream = None;
            if let (Some(slot), Failure::Closed | Failure::Silent(_)) = (self.slot.take(), &failure)
            {
                // It is closing, or may be dead without knowing it.
                self.member.http2.retire(&slot);
            }
            let may_have_expired =
                was_idle && matches!(failure, Failure::Broken(Broken::Closed | Broken::Io(_)));
            let may_repeat =
                matches!(failure, Failure::Closed) || (may_have_expired && is_idempotent);
            if !(may_repeat && request.upload.rewind()) {
                return Err(NoResponse::Member(failure));
            }
            max_idle = Duration::ZERO;
        }
        Err(NoResponse::Member(Failure::Closed))
    }

    fn take_pooled(&mut self, request: &Outbound, max_idle: Duration) -> bool {
        if request.is_http2 {
            self.slot = self.member.http2.take();
        } else {
            self.stream = self.member.http1.take(max_idle).map(Stream::Http1);
        }
        self.slot.is_some() || self.stream.is_some()
    }

    async fn connect(&mut self, request: &Outbound) -> Result<(), Failure> {
        let member = &self.member;
        if !request.is_http2 {
            let mut socket = member
                .dial(&[b"http/1.1"])
                .await
                .map_err(Failure::Unreachable)?;
            socket.limit_writes(None);
            self.stream = Some(Stream::Http1(http1::Connection::new(socket).into()));
            return Ok(());
        }
        let dial = async {
            match member.obstacle() {
                Some(_) => Err(Failure::Ejected),
                None => member
                    .dial(EITHER_VERSION)
                    .await
                    .map_err(Failure::Unreachable),
            }
        };
        let opened = tokio::time::timeout(
            request.timeout,
            member.http2.open(member.shared.max_streams, dial),
        );
        self.slot = Some(
            opened
                .await
                .map_err(|_| Failure::Silent(request.timeout))??,
        );
        Ok(())
    }

    /// Leaves no stream if the connection has turned out to be closed.
    fn send(&mut self, request: &mut Outbound) {
        let (member, epoch) = (&self.member, self.chosen_by.epoch.as_ref());
        let fence =
            epoch.map(|epoch| [(&headers::EPOCH, epoch), (&headers::MEMBER, &member.label)]);
        for (name, _) in fence.iter().flatten() {
            request.head.headers.remove(*name);
        }
        if let Some(slot) = &self.slot {
            let mut head = request.to_http2(
                member.address.authority(),
                member.shared.dialer.tls.is_some(),
            );
            let fence = fence.into_iter().flatten();
            head.headers_mut()
                .extend(fence.map(|(name, value)| (name.clone(), value.clone())));
            self.stream = http2::Stream::open(&mut slot.sender(), head, request.head.body)
                .ok()
                .map(Stream::Http2);
        } else if let Some(Stream::Http1(connection)) = &mut self.stream {
            let (name, host) = (
                HOST,
                (!request.has_host).then(|| headers::escaped(member.address.authority().as_str())),
            );
            let host = host.iter().map(|host| (&name, host));
            connection.send_request(&request.head, host.chain(fence.into_iter().flatten()));
        }
    }

    /// The timeout runs from the last of the body, so a long upload does not use it up.
    async fn receive(
        &mut self,
        request: &mut Outbound,
        client: &mut Stream,
        silence: &mut Stall,
    ) -> Result<Response, NoResponse> {
        let member = self
            .stream
            .as_mut()
            .ok_or(NoResponse::Member(Failure::Closed))?;
        silence.note_progress();
        poll_fn(|context| {
            (request.upload.advance(context, client, member, silence))
                .map_err(NoResponse::BadBody)?;
            if let Poll::Ready(response) = member.poll_response(context) {
                return Poll::Ready(response.map_err(|broken| NoResponse::Member(broken.into())));
            }
            if client.poll_gone(context).is_ready() {
                return Poll::Ready(Err(NoResponse::ClientLeft));
            }
            if request.upload.awaits_client() {
                return Poll::Pending;
            }
            let timeout = request.timeout;
            silence
                .poll(context, timeout)
                .map(|()| Err(NoResponse::Member(Failure::Silent(timeout))))
        })
        .await
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        if let Some(Stream::Http1(connection)) = self.stream.take() {
            self.member.http1.put(connection);
        }
        self.member.in_flight.fetch_sub(1, Relaxed);
        self.member.shared.in_flight.fetch_sub(1, Relaxed);
    }
}
