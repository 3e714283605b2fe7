//! Opening a connection to a server, and proving that it answers.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::framing::{Message, Scanner};
use super::protocol::{HandshakeError, Protocol, Proxy};
use crate::net::{Address, Socket};

const MAX_HANDSHAKE_REPLY: usize = 16 << 10;

#[derive(Debug, thiserror::Error)]
pub(crate) enum DialError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("no answer within --cache-timeout")]
    Timeout,
    #[error("the password is missing or wrong, or its user may not connect")]
    Credentials,
    #[error("{0}")]
    Rejected(String),
}

pub(crate) async fn dial<P: Protocol>(
    proxy: Arc<Proxy<P>>,
    address: Arc<str>,
    dialect: usize,
    delay: Duration,
) -> Result<Socket, DialError> {
    if !delay.is_zero() {
        tokio::time::sleep(delay).await;
    }
    let attempt = async {
        let address = Address::parse(&address, P::DEFAULT_PORT)
            .ok_or_else(|| io::Error::other("its address is not HOST:PORT"))?;
        let mut stream = address.connect().await?;
        let reply = shake_hands(&mut stream, P::handshake(&proxy.settings, dialect)).await?;
        let foreign = || HandshakeError::Other(format!("it does not speak {}", P::NAME));
        match reply
            .ok_or_else(foreign)
            .and_then(|reply| P::check_handshake(&reply))
        {
            Ok(()) => Ok(stream),
            Err(HandshakeError::Credentials) => Err(DialError::Credentials),
            Err(HandshakeError::Other(cause)) => Err(DialError::Rejected(cause)),
        }
    };
    tokio::time::timeout(proxy.policy.timeout, attempt)
        .await
        .unwrap_or(Err(DialError::Timeout))
}

/// The server's reply, or `None` if what it sends is not one.
async fn shake_hands(
    stream: &mut Socket,
    handshake: Message<impl Scanner>,
) -> io::Result<Option<Vec<u8>>> {
    stream.write_all(&handshake.bytes).await?;
    let mut reply = Vec::with_capacity(256);
    while reply.len() < MAX_HANDSHAKE_REPLY {
        if stream.read_buf(&mut reply).await? == 0 {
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
