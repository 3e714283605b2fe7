//! Opening a connection to a server, and proving that it answers.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::failure::Failure;
use super::framing::{Message, Scanner};
use super::protocol::{HandshakeError, Protocol, Proxy};
use crate::net::{DialError, Socket};

const MAX_HANDSHAKE_REPLY: usize = 16 << 10;
pub(crate) const SILENCE: &str = "no answer within --cache-timeout";

/// What a link connects to.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Endpoint {
    pub member: Arc<str>,
    pub address: Arc<str>,
    pub dialect: usize,
}

/// A failure comes with its cause, for the log.
pub(crate) type Dialled = Result<Socket, (Failure, String)>;

pub(crate) async fn dial<P: Protocol>(
    proxy: Arc<Proxy<P>>,
    endpoint: Endpoint,
    delay: Duration,
) -> Dialled {
    if !delay.is_zero() {
        tokio::time::sleep(delay).await;
    }
    let member = || endpoint.member.clone();
    let unreachable = |cause: String| (Failure::Unreachable(member()), cause);
    let tls = |cause: io::Error| {
        (
            Failure::Tls(member(), cause.to_string().into()),
            format!("TLS failed: {cause}"),
        )
    };
    let silence = || (Failure::Timeout(member()), SILENCE.to_owned());

    let address = proxy.dialer.address(&endpoint.address);
    let address = address.ok_or_else(|| unreachable("its address is not HOST:PORT".into()))?;
    let dialled = proxy.dialer.dial(&endpoint.member, &address, &[]).await;
    let mut socket = dialled.map_err(|error| match error {
        DialError::Connect(cause) => unreachable(cause.to_string()),
        DialError::TimedOut(_) => silence(),
        DialError::Tls(cause) => tls(cause),
    })?;

    let (is_tls, handshake) = (
        socket.is_tls(),
        P::handshake(&proxy.settings, endpoint.dialect),
    );
    let reply = tokio::time::timeout(proxy.policy.timeout, shake_hands(&mut socket, handshake));
    // In TLS 1.3, only the first read tells that the server has refused our certificate.
    let reply = (reply.await.map_err(|_| silence())?).map_err(|cause| {
        if is_tls {
            tls(cause)
        } else {
            unreachable(cause.to_string())
        }
    })?;
    let foreign = || HandshakeError::Other(format!("it does not speak {}", P::NAME));
    match reply
        .ok_or_else(foreign)
        .and_then(|reply| P::check_handshake(&reply))
    {
        Ok(()) => Ok(socket),
        Err(HandshakeError::Other(cause)) => Err(unreachable(cause)),
        Err(HandshakeError::Credentials) => Err((
            Failure::Unauthorized(member()),
            "the password is missing or wrong, or its user may not connect".into(),
        )),
    }
}

/// The server's reply, or `None` if what it sends is not one.
async fn shake_hands(
    socket: &mut Socket,
    handshake: Message<impl Scanner>,
) -> io::Result<Option<Vec<u8>>> {
    socket.write_all(&handshake.bytes).await?;
    socket.flush().await?;
    let mut reply = Vec::with_capacity(256);
    while reply.len() < MAX_HANDSHAKE_REPLY {
        if socket.read_buf(&mut reply).await? == 0 {
            return Err(io::Error::other("the server closed the connection"));
        }
        match { handshake.scanner }.scan(&reply) {
            Ok(scanned) if scanned.status.is_none() => {}
            Ok(scanned) if scanned.consumed == reply.len() => return Ok(Some(reply)),
            _ => break,
        }
    }
    Ok(None)
}
