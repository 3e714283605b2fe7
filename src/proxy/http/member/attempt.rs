//! One request's use of one member.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::TryFutureExt;
use futures::future::Either;
use hyper::body::Incoming;
use hyper::header::{HeaderMap, HeaderValue};
use hyper::{Request, Response, Version};
use tokio::time::{Instant, timeout_at};

use super::{Failure, Member, http1, http2};
use crate::proxy::http::body::{Upload, UploadReader};
use crate::proxy::http::headers;
use crate::proxy::http::outbound::Outbound;

/// How many connections in a row may turn out to be closed before the member is to blame.
const MAX_CONNECTIONS_TRIED: usize = 4;

/// It counts as a request in flight for exactly as long as it exists, however the request ends.
pub struct Attempt {
    member: Arc<Member>,
    chosen_by: RingVersion,
    connection: Option<Connection>,
}

/// Which ring chose a member.
#[derive(Clone, Debug)]
pub struct RingVersion {
    pub number: u64,
    pub revision: HeaderValue,
    pub epoch: Option<HeaderValue>,
}

enum Connection {
    Http1(http1::Connection),
    Http2(http2::Stream),
}

type Outcome = Result<Response<Incoming>, Failure>;

impl Attempt {
    pub fn new(member: Arc<Member>, chosen_by: RingVersion) -> Self {
        member.requests.fetch_add(1, Relaxed);
        member.in_flight.fetch_add(1, Relaxed);
        member.shared.in_flight.fetch_add(1, Relaxed);
        Self {
            member,
            chosen_by,
            connection: None,
        }
    }

    pub fn member(&self) -> &Arc<Member> {
        &self.member
    }

    pub fn chosen_by(&self) -> &RingVersion {
        &self.chosen_by
    }

    /// Says in a response who served it.
    pub fn sign(&self, response: &mut HeaderMap) {
        response.insert(&headers::MEMBER, self.member.label.clone());
        response.insert(&headers::REVISION, self.chosen_by.revision.clone());
    }

    /// Sends a request and waits for the head of its response. The member gets it at most once.
    pub async fn exchange(&mut self, request: &mut Outbound) -> Outcome {
        let member = &self.member;
        for _ in 0..MAX_CONNECTIONS_TRIED {
            let mut connection = match Connection::pooled(member, request.version) {
                Some(connection) => connection,
                // Boxed, to keep the state of this rare path out of every request's future.
                None => Box::pin(Connection::open(member, request.version)).await?,
            };
            let outcome = {
                let mut copy = request.copy_for(member.authority());
                if let Some(epoch) = &self.chosen_by.epoch {
                    copy.headers_mut().insert(&headers::EPOCH, epoch.clone());
                    copy.headers_mut()
                        .insert(&headers::MEMBER, member.label.clone());
                }
                let response = pin!(connection.send(copy));
                within(member.shared.response_timeout, &request.upload, response).await
            };
            match outcome {
                Ok(response) => {
                    self.connection = Some(connection);
                    return Ok(response);
                }
                Err(failure) => {
                    connection.discard(member, &failure);
                    if !(matches!(failure, Failure::Closed) && request.upload.rewind()) {
                        return Err(failure);
                    }
                }
            }
        }
        Err(Failure::Closed)
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        if let Some(Connection::Http1(connection)) = self.connection.take() {
            http1::give_back(&self.member, connection);
        }
        self.member.in_flight.fetch_sub(1, Relaxed);
        self.member.shared.in_flight.fetch_sub(1, Relaxed);
    }
}

impl Connection {
    fn pooled(member: &Member, version: Version) -> Option<Self> {
        match version {
            Version::HTTP_2 => member.http2.take().map(Self::Http2),
            _ => member
                .http1
                .take(member.shared.pool_timeout)
                .map(Self::Http1),
        }
    }

    async fn open(member: &Arc<Member>, version: Version) -> Result<Self, Failure> {
        match version {
            Version::HTTP_2 => http2::connect(member).await.map(Self::Http2),
            _ => http1::connect(member).await.map(Self::Http1),
        }
    }

    fn send(&mut self, request: Request<UploadReader>) -> impl Future<Output = Outcome> {
        let response = match self {
            Self::Http1(connection) => Either::Left(connection.try_send_request(request)),
            Self::Http2(stream) => Either::Right(stream.sender().try_send_request(request)),
        };
        response.map_err(Failure::from)
    }

    /// Keeps other requests off a connection that is closing, or may be dead without knowing it.
    fn discard(self, member: &Member, failure: &Failure) {
        if let (Self::Http2(stream), Failure::Closed | Failure::Silent(_)) = (self, failure) {
            member.http2.retire(&stream);
        }
    }
}

/// The response timeout runs from the last of the body, so a long upload does not use it up.
async fn within(
    patience: Duration,
    upload: &Upload,
    mut response: Pin<&mut impl Future<Output = Outcome>>,
) -> Outcome {
    let mut since = Instant::now();
    loop {
        if let Ok(outcome) = timeout_at(since + patience, response.as_mut()).await {
            return outcome;
        }
        let progress = upload.last_progress().filter(|&progress| progress > since);
        since = progress.ok_or(Failure::Silent(patience))?;
    }
}
