//! Opening a connection to a server, and proving that it answers.

use std::io;
use std::net::Ipv6Addr;
use std::sync::Arc;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::framing::Scanner;
use super::protocol::{Message, Protocol, Unwelcome};
use super::worker::Proxy;

const LONGEST_WELCOME: usize = 16 << 10;
/// Finds peers that have vanished, and keeps idle connections in the nodes' tracking tables.
const KEEPALIVE: Duration = Duration::from_secs(30);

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
) -> Result<TcpStream, DialError> {
    if !delay.is_zero() {
        tokio::time::sleep(delay).await;
    }
    let attempt = async {
        let mut stream = TcpStream::connect(with_port(&address, P::DEFAULT_PORT)).await?;
        tune(&stream)?;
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

pub(crate) fn tune(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    SockRef::from(stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))
}

/// The server's reply, or `None` if what it sends is not one.
async fn greet(
    stream: &mut TcpStream,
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

/// The members of a Service without ports are bare hosts.
fn with_port(address: &str, default: u16) -> String {
    if address.parse::<Ipv6Addr>().is_ok() {
        format!("[{address}]:{default}")
    } else if address.ends_with(']') || !address.contains(':') {
        format!("{address}:{default}")
    } else {
        address.to_owned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bare_host_gets_the_protocols_port() {
        for (address, expected) in [
            ("10.0.0.1", "10.0.0.1:6379"),
            ("10.0.0.1:1", "10.0.0.1:1"),
            ("fd00::1", "[fd00::1]:6379"),
            ("[fd00::1]", "[fd00::1]:6379"),
            ("[fd00::1]:1", "[fd00::1]:1"),
            ("cache.example.com", "cache.example.com:6379"),
            ("cache.example.com:1", "cache.example.com:1"),
        ] {
            assert_eq!(with_port(address, 6379), expected);
        }
    }
}
