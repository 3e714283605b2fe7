//! What the proxy needs to know of a protocol.

use std::sync::Arc;

use bytes::BytesMut;
use smallvec::{SmallVec, smallvec};

use super::exchange::{Access, Exchange, Outcome};
use super::framing::{Message, Scanner};
use super::metrics::Metrics;
use super::options::Policy;
use super::route::Router;
use crate::net::Outbox;

/// One client's session. It does no I/O.
pub(crate) trait Protocol: Send + Sized + 'static {
    const NAME: &'static str;
    /// For a member whose address is a bare host.
    const DEFAULT_PORT: u16;
    /// How many ways a server can be asked to reply. Each takes a connection of its own.
    const DIALECTS: usize;

    /// What all sessions share.
    type Settings: Send + Sync;
    type Scanner: Scanner;
    /// How to make the client's reply out of the servers'.
    type Reply: Send;

    fn new(settings: Arc<Self::Settings>, max_size: usize) -> Self;

    /// Takes the next request off `input`, if all of it has arrived.
    fn next_request(&mut self, input: &mut BytesMut, router: Router) -> Option<Request<Self>>;

    /// Writes the reply to a request, given the outcome of each of its exchanges.
    fn render(reply: Self::Reply, outcomes: &[Outcome], output: &mut Outbox);

    /// What a new connection sends first. Its reply is also the proof that the server is alive.
    fn handshake(settings: &Self::Settings, dialect: usize) -> Message<Self::Scanner>;

    fn check_handshake(reply: &[u8]) -> Result<(), HandshakeError>;
}

/// What the workers of one protocol share.
pub(crate) struct Proxy<P: Protocol> {
    pub settings: Arc<P::Settings>,
    pub policy: Policy,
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
    /// The connection ends after the reply.
    pub last: bool,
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
            last: false,
        }
    }

    /// A request that breaks the protocol or a limit.
    pub(crate) fn invalid(reply: P::Reply) -> Self {
        Self {
            refusal: Some("invalid"),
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
            last: false,
        }
    }

    pub(crate) fn then_close(self) -> Self {
        Self { last: true, ..self }
    }
}
