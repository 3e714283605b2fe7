//! One request's use of one member.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use hyper::body::Incoming;
use hyper::header::{HeaderMap, HeaderValue};
use hyper::{Response, Version};
use tokio::time::{Instant, timeout_at};

use super::{Failure, Member, http1, http2};
use crate::sidecar::http::headers;
use crate::sidecar::http::outbound::Outbound;

/// How many connections in a row may turn out to be closed before the member is to blame.
const MAX_CONNECTIONS_TRIED: usize = 4;

/// It counts as a request in flight for exactly as long as it exists, however the request ends.
pub(in super::super) struct Lease {
    member: Arc<Member>,
    /// That of the ring that chose the member.
    revision: HeaderValue,
    connection: Option<Connection>,
}

enum Connection {
    Http1(http1::Connection),
    Http2(http2::Stream),
}

impl Lease {
    pub fn new(member: Arc<Member>, revision: HeaderValue) -> Self {
        member.requests.fetch_add(1, Relaxed);
        member.in_flight.fetch_add(1, Relaxed);
        member.fleet.in_flight.fetch_add(1, Relaxed);
        Self {
            member,
            revision,
            connection: None,
        }
    }

    pub fn member(&self) -> &Arc<Member> {
        &self.member
    }

    /// Says in a response who served it.
    pub fn sign(&self, response: &mut HeaderMap) {
        response.insert(&headers::MEMBER, self.member.label.clone());
        response.insert(&headers::REVISION, self.revision.clone());
    }

    /// Sends a request and waits for the head of its response. The member gets it at most once.
    pub async fn exchange(&mut self, request: &Outbound) -> Result<Response<Incoming>, Failure> {
        let member = &self.member;
        for _ in 0..MAX_CONNECTIONS_TRIED {
            let mut connection = match Connection::pooled(member, request.version) {
                Some(connection) => connection,
                // Boxed, to keep the state of this rare path out of every request's future.
                None => Box::pin(Connection::open(member, request.version)).await?,
            };
            match within_timeout(member, request, connection.send(member, request)).await {
                Ok(response) => {
                    self.connection = Some(connection);
                    return Ok(response);
                }
                Err(Failure::Closed) if request.upload.rewind() => connection.retire(member),
                Err(failure) => {
                    connection.retire(member);
                    return Err(failure);
                }
            }
        }
        Err(Failure::Closed)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some(Connection::Http1(connection)) = self.connection.take() {
            http1::give_back(&self.member, connection);
        }
        self.member.in_flight.fetch_sub(1, Relaxed);
        self.member.fleet.in_flight.fetch_sub(1, Relaxed);
    }
}

impl Connection {
    fn pooled(member: &Member, version: Version) -> Option<Self> {
        match version {
            Version::HTTP_2 => member.http2.take().map(Self::Http2),
            _ => member
                .http1
                .take(member.fleet.pool_timeout)
                .map(Self::Http1),
        }
    }

    async fn open(member: &Arc<Member>, version: Version) -> Result<Self, Failure> {
        match version {
            Version::HTTP_2 => http2::connect(member).await.map(Self::Http2),
            _ => http1::connect(member).await.map(Self::Http1),
        }
    }

    async fn send(
        &mut self,
        member: &Member,
        request: &Outbound,
    ) -> Result<Response<Incoming>, Failure> {
        let authority = member.authority();
        Ok(match self {
            Self::Http1(connection) => {
                connection
                    .try_send_request(request.to_request(authority))
                    .await?
            }
            Self::Http2(stream) => {
                stream
                    .sender()
                    .try_send_request(request.to_request(authority))
                    .await?
            }
        })
    }

    /// A connection that has failed one request may be dead without knowing it.
    fn retire(self, member: &Member) {
        if let Self::Http2(stream) = &self {
            member.http2.retire(stream);
        }
    }
}

/// The response timeout runs from the last of the body, so a long upload does not use it up.
async fn within_timeout<T>(
    member: &Member,
    request: &Outbound,
    response: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let patience = member.fleet.response_timeout;
    let mut response = pin!(response);
    let mut since = Instant::now();
    loop {
        if let Ok(outcome) = timeout_at(since + patience, response.as_mut()).await {
            return outcome;
        }
        let progress = request
            .upload
            .last_progress()
            .filter(|&progress| progress > since);
        since = progress.ok_or(Failure::Silent(patience))?;
    }
}
