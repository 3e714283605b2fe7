//! One request, from its head to the end of its response.

use std::future::{pending, poll_fn};
use std::sync::Arc;
use std::time::Duration;

use http::{Method, StatusCode};
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::hot_keys::Sketch;
use super::key::Key;
use super::member::{Attempt, Failure, Member, NoResponse};
use super::message::{Body, Broken, Frame, Request, Response};
use super::metrics::Metrics;
use super::options::Options;
use super::outbound::{Origin, Outbound};
use super::refusal::{Reason, Refusal};
use super::routing::{Query, Router};
use super::stream::{Fault, Relay, Stream};
use super::{download, grpc, headers, moved};
use crate::net::memory;
use crate::net::{Stall, Stalled};

/// How many members may cost one request time or work. Those that refuse to connect cost neither.
const MAX_COSTLY_ATTEMPTS: usize = 3;
/// Between attempts on a member that has yet to follow the ring.
const NOT_READY_PAUSE: Duration = Duration::from_millis(50);
const KEY_MOVED: &str = "the key has moved to another member";

pub(super) struct Proxy {
    pub options: Options,
    pub members_use_tls: bool,
    pub router: Arc<Router>,
    pub sketch: Arc<Sketch>,
    pub metrics: Metrics,
    pub tasks: TaskTracker,
    pub shutdown: CancellationToken,
}

/// The members that have failed a request, and how.
type Failures = Vec<(Arc<Member>, Failure)>;

/// How a request ends without a member's response.
enum Ending {
    Refused(Refusal),
    Reset(h2::Reason),
    ClientLeft,
}

impl From<Refusal> for Ending {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

/// A request's key, and its owner at the start if the request is to end when that changes.
struct Routed {
    key: Option<Key>,
    first_owner: Option<String>,
}

impl Proxy {
    /// `timer` is the connection's, so that a request need not set one.
    pub(super) async fn handle(
        &self,
        head: Request,
        origin: &Origin,
        client: &mut Stream,
        timer: &mut Stall,
    ) {
        let (started, is_grpc, is_head) = (
            Instant::now(),
            grpc::is_call(&head),
            head.method == Method::HEAD,
        );
        let served = async {
            memory::admit()
                .await
                .map_err(|error| Reason::OutOfMemory.because(error.to_string()))?;
            let (routed, mut request) = self.admit(head, origin)?;
            let (mut response, attempt) =
                self.deliver(&mut request, &routed, client, timer).await?;
            download::adapt(&mut response, &request, &attempt, client)?;
            self.metrics.responded(response.status, started.elapsed());
            self.relay(response, attempt, &mut request, &routed, client)
                .await;
            Ok(())
        };
        match (served.await, &mut *client) {
            (Err(Ending::Refused(refusal)), _) => {
                let status = self.refuse(&refusal, is_grpc, is_head, client);
                self.metrics.responded(status, started.elapsed());
                drop(poll_fn(|context| client.poll_flush(context)).await);
            }
            (Err(Ending::Reset(reason)), Stream::Http2(stream)) => stream.reset(reason),
            (Err(_), Stream::Http1(connection)) => connection.close_after_this(),
            _ => {}
        }
    }

    fn admit(&self, head: Request, origin: &Origin) -> Result<(Routed, Outbound), Refusal> {
        let (options, current) = (&self.options, &self.router.current);
        let key = Key::find(&options.http_key, &head, &origin.ip);
        if key.is_none() && options.http_require_key {
            let sources: Vec<String> = options.http_key.iter().map(ToString::to_string).collect();
            let sources = sources.join(", ");
            return Err(
                Reason::NoKey.because(format!("the request has no key; looked in {sources}"))
            );
        }
        let watched = key
            .as_ref()
            .filter(|_| options.http_close_moved_after.is_some());
        let first_owner = watched.and_then(|key| moved::owner(&*current.get()?, key.bytes()));
        let may_be_refused = || {
            self.members_use_tls
                || current
                    .get()
                    .is_some_and(|ring| ring.document().fencing.is_some())
        };
        Ok((
            Routed { key, first_owner },
            Outbound::new(head, origin, options, may_be_refused)?,
        ))
    }

    /// Tries the key's candidates, each at most once, until one responds.
    async fn deliver(
        &self,
        request: &mut Outbound,
        routed: &Routed,
        client: &mut Stream,
        timer: &mut Stall,
    ) -> Result<(Response, Attempt), Ending> {
        let key = routed.key.as_ref().map(Key::bytes);
        let is_hot = key.is_some_and(|key| self.sketch.record(key));
        let is_read = matches!(request.head.method, Method::GET | Method::HEAD);
        let query = Query {
            key,
            spread: is_hot && is_read && self.options.http_spread_hot_keys,
        };
        let (mut failures, mut fence_deadline) = (Failures::new(), None);
        loop {
            let has_failed = |member: &Member| {
                failures
                    .iter()
                    .any(|(failed, _)| failed.name == member.name)
            };
            let (mut attempt, route) = match self.router.choose(query, has_failed) {
                Ok(choice) => choice,
                Err(refusal) if failures.is_empty() => return Err(refusal.into()),
                Err(_) => return Err(give_up(&failures, "no other member may serve it")),
            };
            self.metrics.routed(route, !failures.is_empty());

            // A gRPC server may send its head only with its first message.
            let moved = self.moved(routed, request.is_grpc, &attempt);
            let exchanged = tokio::select! {
                biased;
                exchanged = attempt.exchange(request, client, timer) => exchanged,
                () = moved => return Err(Reason::KeyMoved.because(KEY_MOVED).into()),
            };
            let failure = match exchanged {
                Ok(response)
                    if attempt.chosen_by.epoch.is_some()
                        && response.headers.contains_key(&headers::REFUSED) =>
                {
                    let timeout = self.options.http_fence_timeout;
                    let deadline = *fence_deadline.get_or_insert(Instant::now() + timeout);
                    // Boxed, to keep the state of this rare path out of every request's future.
                    Box::pin(self.wait_for_fence(request, response, attempt, deadline)).await?;
                    continue;
                }
                Ok(response) => {
                    request.upload.commit();
                    return Ok((response, attempt));
                }
                Err(NoResponse::ClientLeft | NoResponse::BadBody(Broken::Http2(_))) => {
                    return Err(Ending::ClientLeft);
                }
                Err(NoResponse::BadBody(Broken::Stalled(stalled))) => {
                    return Err(Refusal::of_stall("the request's body", stalled).into());
                }
                Err(NoResponse::BadBody(_)) => {
                    return Err(Reason::BadRequest
                        .because("the request's body is malformed or incomplete")
                        .into());
                }
                Err(NoResponse::Member(failure)) => failure,
            };
            attempt.member.note(&failure);
            if let Failure::Unreachable(error) = &failure {
                attempt.member.eject(error);
            }
            if let (Failure::Broken(broken), true) = (&failure, request.is_grpc)
                && let Some(reason) = broken.reset()
            {
                return Err(Ending::Reset(reason));
            }
            let is_safe = !failure.was_sent() || request.head.method.is_idempotent();
            failures.push((attempt.member.clone(), failure));
            let costly = failures.iter().filter(|(_, failure)| failure.was_costly());
            let why_not = match costly.count() {
                _ if !is_safe => "the request is not idempotent, so it was not sent again",
                _ if !request.upload.rewind() => "the request's body is too large to send again",
                MAX_COSTLY_ATTEMPTS => "no more members were tried",
                _ => continue,
            };
            return Err(give_up(&failures, why_not));
        }
    }

    /// Waits until a request that a fence has refused is worth sending again. The member has not
    /// acted on it, so that is safe whatever its method.
    async fn wait_for_fence(
        &self,
        request: &mut Outbound,
        response: Response,
        attempt: Attempt,
        deadline: Instant,
    ) -> Result<(), Refusal> {
        let member_is_behind = response.headers[&headers::REFUSED] == "not-ready";
        let (name, number) = (attempt.member.name.clone(), attempt.chosen_by.number);
        drop((response, attempt));
        let give_up = |why| Reason::Fenced.because(format!("{name} refused the request, {why}"));
        if !request.upload.rewind() {
            return Err(give_up("whose body is too large to send again"));
        }
        if member_is_behind {
            let paused = timeout_at(deadline, sleep(NOT_READY_PAUSE)).await;
            paused.map_err(|_| give_up("and did not follow the ring within --http-fence-timeout"))
        } else {
            let updated = timeout_at(deadline, self.router.current.newer_than(number)).await;
            updated.map_err(|_| give_up("and no newer ring came within --http-fence-timeout"))
        }
    }

    /// Ends when a stream is to be closed because its key has moved, which for most is never.
    fn moved<'a>(
        &'a self,
        routed: &'a Routed,
        is_stream: bool,
        attempt: &Attempt,
    ) -> impl Future<Output = ()> + use<'a> {
        let watched =
            (self.options.http_close_moved_after.filter(|_| is_stream)).zip(routed.key.as_ref());
        let wait = watched.map(|(grace, key)| {
            let (current, member) = (&self.router.current, attempt.member.name.clone());
            Box::pin(moved::wait(
                current,
                key.bytes(),
                member,
                routed.first_owner.as_deref(),
                grace,
            ))
        });
        async move {
            match wait {
                Some(wait) => wait.await,
                None => pending().await,
            }
        }
    }

    async fn relay(
        &self,
        response: Response,
        mut attempt: Attempt,
        request: &mut Outbound,
        routed: &Routed,
        client: &mut Stream,
    ) {
        let (status, is_open_ended) =
            (response.status, download::is_open_ended(&response, request));
        let body = Relay::new(response.body, (!is_open_ended).then_some(request.timeout));
        let moved = self.moved(routed, is_open_ended, &attempt);
        let is_last = matches!(client, Stream::Http1(_)) && self.shutdown.is_cancelled();
        let (Some(member), Ok(())) = (&mut attempt.stream, client.send_response(response, is_last))
        else {
            return;
        };
        let fault = tokio::select! {
            biased;
            relayed = download::relay(body, status, request, member, client) => match relayed {
                Ok(()) => return,
                Err(fault) => Some(fault),
            },
            () = moved => None,
        };
        if let Stream::Http1(connection) = client {
            connection.close_after_this();
        }
        match &fault {
            None => {
                self.metrics.refused(Reason::KeyMoved);
                download::break_off(client, request.is_grpc, None, KEY_MOVED);
            }
            Some(Fault::Sender(broken)) => {
                attempt
                    .member
                    .note(&format_args!("did not finish a response: {broken}"));
                let message = format!("{} broke off the call", attempt.member.name);
                download::break_off(client, request.is_grpc, Some(broken), &message);
            }
            Some(Fault::Receiver(broken)) => {
                if let Broken::Stalled(stalled) = broken {
                    self.metrics
                        .refused(Refusal::of_stall("the response", *stalled).reason);
                }
                // Trailers would wait behind what the client has not read, and keep its memory.
                if let Stream::Http2(stream) = client {
                    let is_evicted = matches!(broken, Broken::Stalled(Stalled::Evicted));
                    stream.reset(if is_evicted {
                        h2::Reason::ENHANCE_YOUR_CALM
                    } else {
                        h2::Reason::CANCEL
                    });
                }
            }
        }
    }

    fn refuse(
        &self,
        refusal: &Refusal,
        is_grpc: bool,
        is_head: bool,
        client: &mut Stream,
    ) -> StatusCode {
        self.metrics.refused(refusal.reason);
        let (mut response, words) = refusal.to_response(is_grpc);
        response.headers.extend(
            self.router
                .revision()
                .map(|it| (headers::REVISION.clone(), it)),
        );
        download::add_date(&mut response.headers);
        if is_head {
            response.body = Body::None;
        }
        let (status, has_body) = (response.status, response.body != Body::None);
        let is_last = match client {
            Stream::Http1(connection) => !connection.skip_body() || self.shutdown.is_cancelled(),
            Stream::Http2(_) => false,
        };
        if client.send_response(response, is_last).is_ok() && has_body {
            drop(client.send(Frame::Last(words)));
        }
        status
    }
}

/// The status is 503 only if no member can have acted on the request.
fn give_up(failures: &Failures, ending: &str) -> Ending {
    let reason = match failures.iter().rfind(|(_, failure)| failure.was_sent()) {
        Some((_, Failure::Silent(_))) => Reason::MemberTimeout,
        Some(_) => Reason::MemberFailed,
        None => Reason::NoMember,
    };
    let latest = &failures[failures.len().saturating_sub(crate::ring::MAX_REPLICAS)..];
    let story: String = latest
        .iter()
        .map(|(member, failure)| format!("{} {failure}; ", member.name))
        .collect();
    reason.because(story + ending).into()
}
