//! Opening a connection to a server, and proving that it answers.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::framing::{Message, Scanner};
use super::protocol::{Protocol, Proxy, Unwelcome};
use crate::net::{Address, Socket};

const LONGEST_WELCOME: usize = 16 << 10;

#[derive(Debug, thiserror::Error)]
pub(crate) enum DialError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("no answer within --cache-timeout")]
    Timeout,
    #[error("the password is missing or wrong, or its user may not connect")]
    Credentials,
    #[error("{0}")]
    Unwelcome(String),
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
        let welcome = greet(&mut stream, P::greeting(&proxy.settings, dialect)).await?;
        let foreign = || Unwelcome::Other(format!("it does not speak {}", P::NAME));
        match welcome
            .ok_or_else(foreign)
            .and_then(|reply| P::check_greeting(&reply))
        {
            Ok(()) => Ok(stream),
            Err(Unwelcome::Credentials) => Err(DialError::Credentials),
            Err(Unwelcome::Other(cause)) => Err(DialError::Unwelcome(cause)),
        }
    };
    tokio::time::timeout(proxy.policy.timeout, attempt)
        .await
        .unwrap_or(Err(DialError::Timeout))
}

/// The server's reply, or `None` if what it sends is not one.
async fn greet(
    stream: &mut Socket,
    greeting: Message<impl Scanner>,
) -> io::Result<Option<Vec<u8>>> {
    stream.write_all(&greeting.bytes).await?;
    let mut reply = Vec::with_capacity(256);
    while reply.len() < LONGEST_WELCOME {
        if stream.read_buf(&mut reply).await? == 0 {
            return Err(io::Error::other("the server closed the connection"));
        }
        match { greeting.scanner }.scan(&reply) {
            Ok(scanned) if scanned.verdict.is_none() => {}
            Ok(scanned) if scanned.consumed == reply.len() => return Ok(Some(reply)),
            _ => break,
        }
    }
    Ok(None)
}
