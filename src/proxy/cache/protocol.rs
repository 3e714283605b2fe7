//! What the proxy needs to know of a protocol.

use std::sync::Arc;

use bytes::BytesMut;
use smallvec::{SmallVec, smallvec};

use super::exchange::{Access, Exchange, Outcome};
use super::framing::{Message, Scanner};
use super::metrics::Metrics;
use super::options::Policy;
use super::route::Router;
use crate::net::{Dialer, Outbox};

pub(crate) const OUT_OF_MEMORY: &str = "out_of_memory";

/// One client's session. It does no I/O.
pub(crate) trait Protocol: Send + Sized + 'static {
    const NAME: &'static str;
    /// For a member whose address is a bare host.
    const DEFAULT_PORT: u16;
    /// How many ways a server can be asked to reply. Each takes a connection of its own.
    const DIALECTS: usize;

    /// The reply to a request that there is no memory for.
    const NO_MEMORY: &'static str;
    /// How the refusal of a connection starts.
    const TOO_MANY_CLIENTS: &'static str;

    /// What all sessions share.
    type Settings: Send + Sync;
    type Scanner: Scanner;
    /// How to make the client's reply out of the servers'.
    type Reply: Send;

    fn new(settings: Arc<Self::Settings>, max_size: usize) -> Self;

    /// Takes the next request off `input`, if all of it has arrived.
    fn next_request(&mut self, input: &mut BytesMut, router: Router) -> Option<Request<Self>>;

    /// Likewise, but it keeps none of the request, and plans only to say that memory is short.
    fn refuse_request(&mut self, input: &mut BytesMut, router: Router) -> Option<Request<Self>>;

    /// The least size of the request that has begun to arrive.
    fn expected_bytes(&self) -> usize;

    /// Whether the client has asked not to be answered.
    fn is_silent(_: &Self::Reply) -> bool {
        false
    }

    /// Writes the reply to a request, given the outcome of each of its exchanges.
    fn render(
        &mut self,
        reply: Self::Reply,
        outcomes: &[Outcome],
        router: Router,
        output: &mut Outbox,
    );

    /// What a new connection sends first. Its reply is also the proof that the server is alive.
    fn handshake(settings: &Self::Settings, dialect: usize) -> Message<Self::Scanner>;

    fn check_handshake(reply: &[u8]) -> Result<(), HandshakeError>;
}

/// What the workers of one protocol share.
pub(crate) struct Proxy<P: Protocol> {
    pub settings: Arc<P::Settings>,
    pub policy: Policy,
    pub dialer: Dialer,
    pub metrics: Metrics,
}

/// Why a server's reply to the handshake will not do. It quotes nothing that could echo a password.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum HandshakeError {
    Credentials,
    Other(String),
}

/// One command from a client, and the plan for answering it.
pub(crate) struct Request<P: Protocol> {
    /// One for each set of replicas to ask; none if the proxy answers by itself.
    pub exchanges: SmallVec<[Exchange<P::Scanner>; 1]>,
    /// Where its keys fall on the ring.
    pub positions: SmallVec<[u64; 2]>,
    pub dialect: usize,
    pub reply: P::Reply,
    /// Why the proxy refuses it, as a fixed name for metrics.
    pub refusal: Option<&'static str>,
    pub then: Then,
}

/// What follows a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Then {
    Next,
    Close,
    /// It is the session's own question. Once that is answered, it plans the client's command.
    Resume,
}

impl<P: Protocol> Request<P> {
    /// A request that no server sees.
    pub(crate) fn local(reply: P::Reply) -> Self {
        Self {
            exchanges: smallvec![],
            positions: smallvec![],
            dialect: 0,
            reply,
            refusal: None,
            then: Then::Next,
        }
    }

    /// A request that breaks the protocol or a limit.
    pub(crate) fn invalid(reply: P::Reply) -> Self {
        Self {
            refusal: Some("invalid"),
            ..Self::local(reply)
        }
    }

    pub(crate) fn out_of_memory(reply: P::Reply) -> Self {
        Self {
            refusal: Some(OUT_OF_MEMORY),
            ..Self::local(reply)
        }
    }

    /// A request for every member, as a write that each must take.
    pub(crate) fn everywhere(
        router: Router,
        message: &Message<P::Scanner>,
        reply: P::Reply,
    ) -> Self {
        let ask = |route| Exchange::new(route, Access::Write, message.clone());
        Self {
            exchanges: router.each_member().into_iter().map(ask).collect(),
            ..Self::local(reply)
        }
    }

    /// A request that a single server would take, but a ring cannot.
    pub(crate) fn unsupported(reply: P::Reply) -> Self {
        Self {
            refusal: Some("unsupported"),
            ..Self::local(reply)
        }
    }

    /// A request for the replicas of one position.
    pub(crate) fn at(
        router: Router,
        position: u64,
        access: Access<P::Scanner>,
        message: Message<P::Scanner>,
        reply: P::Reply,
    ) -> Self {
        let exchange = Exchange::new(router.route(position), access, message);
        let (exchanges, positions) = (
            SmallVec::from_buf([exchange]),
            SmallVec::from_slice(&[position]),
        );
        Self {
            exchanges,
            positions,
            dialect: 0,
            reply,
            refusal: None,
            then: Then::Next,
        }
    }

    pub(crate) fn then_close(self) -> Self {
        Self {
            then: Then::Close,
            ..self
        }
    }
}
