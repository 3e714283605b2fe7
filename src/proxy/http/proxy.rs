//! One request, from its arrival to the head of its response.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::header::{CONTENT_TYPE, HeaderMap};
use hyper::{Method, Request, Response, StatusCode, Version};
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::task::TaskTracker;

use super::body::{Download, Relay};
use super::client::Busy;
use super::hot_keys::Sketch;
use super::key::Key;
use super::member::{Attempt, Failure, Member};
use super::metrics::Metrics;
use super::options::Options;
use super::outbound::Outbound;
use super::refusal::{Reason, Refusal};
use super::routing::{Query, Router};
use super::{grpc, headers, tunnel};

/// How many members may cost one request time or work. Those that refuse to connect cost neither.
const MAX_COSTLY_ATTEMPTS: usize = 3;

/// Between attempts on a member that has yet to follow the ring.
const NOT_READY_PAUSE: Duration = Duration::from_millis(50);

pub(super) struct Proxy {
    pub options: Options,
    pub router: Arc<Router>,
    pub sketch: Arc<Sketch>,
    pub metrics: Metrics,
    pub tasks: TaskTracker,
}

/// The members that have failed a request, and how.
type Failures = Vec<(Arc<Member>, Failure)>;

impl Proxy {
    /// The request is taken apart at once, so that the future, which hyper copies, stays small.
    pub(super) fn handle(
        self: Arc<Self>,
        request: Request<Incoming>,
        client: Busy,
    ) -> impl Future<Output = Result<Response<Download>, Infallible>> {
        let started = Instant::now();
        let (head, body) = request.into_parts();
        let is_grpc = grpc::is_call(&head);
        let key = Key::find(&self.options.http_key, &head, &client.ip);
        let is_fenced =
            || (self.router.current.get()).is_some_and(|ring| ring.document().fencing.is_some());
        let mut admitted = match key {
            None if self.options.http_require_key => Err(self.missing_key()),
            _ => Outbound::new(head, body, &client, &self.options, is_fenced),
        };
        async move {
            let answer = match &mut admitted {
                Ok(request) => self
                    .deliver(request, key.as_ref())
                    .await
                    .and_then(|(response, attempt)| self.relay(request, response, attempt, client)),
                Err(refusal) => Err(refusal.clone()),
            };
            let response = answer.unwrap_or_else(|refusal| self.refuse(&refusal, is_grpc));
            self.metrics.responded(response.status(), started.elapsed());
            Ok(response)
        }
    }

    /// Tries the key's candidates, each at most once, until one responds.
    async fn deliver(
        &self,
        request: &mut Outbound,
        key: Option<&Key>,
    ) -> Result<(Response<Incoming>, Attempt), Refusal> {
        let is_hot = key.is_some_and(|key| self.sketch.record(key.bytes()));
        let is_read = matches!(request.method, Method::GET | Method::HEAD);
        let query = Query {
            key: key.map(Key::bytes),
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
                Err(refusal) if failures.is_empty() => return Err(refusal),
                Err(_) => return Err(give_up(&failures, "no other member may serve it")),
            };
            self.metrics.routed(route, !failures.is_empty());

            let failure = match attempt.exchange(request).await {
                Ok(response) if is_refusal(&response, &attempt) => {
                    let patience = self.options.http_fence_timeout;
                    let deadline = *fence_deadline.get_or_insert(Instant::now() + patience);
                    // Boxed, to keep the state of this rare path out of every request's future.
                    Box::pin(self.wait_for_fence(request, response, attempt, deadline)).await?;
                    continue;
                }
                Ok(response) => {
                    request.upload.commit();
                    return Ok((response, attempt));
                }
                Err(failure) => failure,
            };
            if let Some(refusal) = request.upload.client_fault() {
                return Err(refusal);
            }
            attempt.member().note(&failure);
            let is_safe = !failure.was_sent() || request.method.is_idempotent();
            failures.push((attempt.member().clone(), failure));
            if !is_safe {
                return Err(give_up(
                    &failures,
                    "the request is not idempotent, so it was not sent again",
                ));
            }
            if !request.upload.rewind() {
                return Err(give_up(
                    &failures,
                    "the request's body is too large to send again",
                ));
            }
            if failures
                .iter()
                .filter(|(_, failure)| failure.was_costly())
                .count()
                == MAX_COSTLY_ATTEMPTS
            {
                return Err(give_up(&failures, "no more members were tried"));
            }
        }
    }

    /// Waits until a request that a fence has refused is worth sending again. The member has not
    /// acted on it, so that is safe whatever its method.
    async fn wait_for_fence(
        &self,
        request: &Outbound,
        response: Response<Incoming>,
        attempt: Attempt,
        deadline: Instant,
    ) -> Result<(), Refusal> {
        let member_is_behind = response.headers()[&headers::REFUSED] == "not-ready";
        let (name, number) = (attempt.member().name.clone(), attempt.chosen_by().number);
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

    fn relay(
        &self,
        request: &mut Outbound,
        mut response: Response<Incoming>,
        attempt: Attempt,
        client: Busy,
    ) -> Result<Response<Download>, Refusal> {
        let broke_protocol =
            |how| Reason::MemberFailed.because(format!("{} {how}", attempt.member().name));
        let hop = headers::strip_hop_by_hop(response.headers_mut());
        if hop.unknown_coding {
            return Err(broke_protocol("used a transfer coding other than chunked"));
        }
        // An HTTP/1.0 member must not end the client's keep-alive.
        *response.version_mut() = Version::HTTP_11;
        attempt.sign(response.headers_mut());

        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            let (Some(client_side), Some(protocol)) = (request.upgrade.take(), hop.upgrade) else {
                return Err(broke_protocol(
                    "switched protocols without an agreed upgrade",
                ));
            };
            headers::set_upgrade(response.headers_mut(), protocol);
            self.tasks.spawn(tunnel::join(
                client_side,
                hyper::upgrade::on(&mut response),
                attempt,
                client,
            ));
            return Ok(response.map(|_| Download::Own(None)));
        }
        let may_be_quiet = request.is_grpc || is_event_stream(response.headers());
        let patience = (!may_be_quiet).then_some(self.options.http_response_timeout);
        Ok(response
            .map(|body| Download::Relayed(Relay::new(body, patience, request, attempt, client))))
    }

    fn refuse(&self, refusal: &Refusal, is_grpc: bool) -> Response<Download> {
        self.metrics.refused(refusal.reason);
        let mut response = refusal.to_response(is_grpc).map(Download::Own);
        if let Some(revision) = self.router.revision() {
            response.headers_mut().insert(&headers::REVISION, revision);
        }
        response
    }

    fn missing_key(&self) -> Refusal {
        let sources: Vec<String> = self
            .options
            .http_key
            .iter()
            .map(ToString::to_string)
            .collect();
        Reason::NoKey.because(format!(
            "the request has no key; looked in {}",
            sources.join(", ")
        ))
    }
}

fn is_refusal(response: &Response<Incoming>, attempt: &Attempt) -> bool {
    attempt.chosen_by().epoch.is_some() && response.headers().contains_key(&headers::REFUSED)
}

fn is_event_stream(headers: &HeaderMap) -> bool {
    headers
        .get(CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream"))
}

/// The status is 503 only if no member can have acted on the request.
fn give_up(failures: &Failures, ending: &str) -> Refusal {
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
    reason.because(story + ending)
}
