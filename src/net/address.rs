//! Where a member is. This is the only place that the proxies dial from.

use std::fmt::Display;
use std::io::{self, ErrorKind};
use std::net::Ipv6Addr;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use http::uri::Authority;
use tokio::net::{TcpStream, lookup_host};
use tokio::time::{Instant, timeout_at};
use tokio_util::either::Either;

use super::files::{self, Counted};
use super::socket::{Socket, tune};
use super::tls::{Connector, Protocols};

/// The head start of each of a name's addresses over the next (RFC 8305).
const STAGGER: Duration = Duration::from_millis(250);

/// How one proxy reaches the members.
#[derive(Debug)]
pub(crate) struct Dialer {
    pub tls: Option<Connector>,
    /// In place of the port in a member's address.
    pub port: Option<u16>,
    /// For an address that has none.
    pub default_port: u16,
    /// For resolving, connecting and the TLS handshake together.
    pub timeout: Duration,
}

#[derive(Debug)]
pub(crate) struct Address {
    authority: Authority,
    port: u16,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum DialError {
    #[error(transparent)]
    Connect(io::Error),
    #[error("no connection within {0:?}")]
    TimedOut(Duration),
    #[error("the TLS handshake failed: {0}")]
    Tls(io::Error),
}

impl Address {
    pub(crate) fn authority(&self) -> &Authority {
        &self.authority
    }

    fn host(&self) -> &str {
        self.authority.host().trim_matches(['[', ']'])
    }

    /// A name is resolved for each connection, so a member that moves is found again.
    async fn connect(&self) -> io::Result<TcpStream> {
        let addresses: Vec<_> = lookup_host((self.host(), self.port)).await?.collect();
        let (mut addresses, mut attempts) = (addresses.into_iter(), FuturesUnordered::new());
        let mut last_error = io::Error::new(ErrorKind::NotFound, "the name has no address");
        loop {
            attempts.extend(addresses.next().map(TcpStream::connect));
            match tokio::time::timeout(STAGGER, attempts.next()).await {
                Ok(Some(Ok(stream))) => return Ok(stream),
                Ok(Some(Err(error))) => last_error = error,
                Ok(None) => return Err(last_error),
                Err(_) => {}
            }
        }
    }
}

impl Dialer {
    /// An IPv4 address, an IPv6 address or a DNS name, with or without a port.
    pub(crate) fn address(&self, text: &str) -> Option<Address> {
        let mut authority: Authority = match text.parse::<Ipv6Addr>() {
            Ok(ip) => format!("[{ip}]").parse().ok()?,
            Err(_) => text.parse().ok()?,
        };
        let mut port = match authority.as_str().strip_prefix(authority.host())? {
            "" => self.default_port,
            port => port.strip_prefix(':')?.parse().ok()?,
        };
        if let Some(other) = self.port {
            (authority, port) = (format!("{}:{other}", authority.host()).parse().ok()?, other);
        }
        Some(Address { authority, port })
    }

    pub(crate) async fn dial(
        &self,
        member: &str,
        address: &Address,
        protocols: Protocols,
    ) -> Result<Socket, DialError> {
        if !files::has_room() {
            let message = format!(
                "the sidecar is at its limit of {} open files",
                files::file_limit()
            );
            return Err(DialError::Connect(io::Error::new(
                ErrorKind::QuotaExceeded,
                message,
            )));
        }
        let (counted, deadline) = (Counted::new(None), Instant::now() + self.timeout);
        let connected = timeout_at(deadline, address.connect()).await;
        let tcp = (connected.map_err(|_| DialError::TimedOut(self.timeout))?)
            .map_err(DialError::Connect)?;
        tune(&tcp);
        let Some(tls) = &self.tls else {
            return Ok(Socket::new(Either::Left(tcp), counted));
        };
        let name = tls.server_name(member, address.host());
        let silence = |_| {
            Err(io::Error::other(
                "no answer in time; does the member speak TLS?",
            ))
        };
        let shaken = timeout_at(deadline, tls.connect(&name, protocols, tcp)).await;
        Ok(Socket::new(
            shaken.unwrap_or_else(silence).map_err(DialError::Tls)?,
            counted,
        ))
    }
}

impl DialError {
    pub(crate) fn closed_after_handshake(cause: &dyn Display) -> Self {
        Self::Tls(io::Error::other(format!(
            "{cause}; does the member accept the sidecar's client certificate?"
        )))
    }

    /// Whether this process ran out of something, which says nothing about the member.
    pub(crate) fn is_local(&self) -> bool {
        matches!(self, Self::Connect(error) if matches!(error.raw_os_error(), Some(libc::ENFILE | libc::EMFILE))
            || matches!(error.kind(), ErrorKind::AddrNotAvailable | ErrorKind::OutOfMemory | ErrorKind::QuotaExceeded))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str, port: Option<u16>) -> Option<(String, u16)> {
        let dialer = Dialer {
            tls: None,
            port,
            default_port: 80,
            timeout: Duration::ZERO,
        };
        dialer.address(text).map(|it| (it.host().into(), it.port))
    }

    #[test]
    fn every_form_of_address_gives_a_host_and_a_port() {
        for (text, host, port) in [
            ("10.0.0.1:81", "10.0.0.1", 81),
            ("10.0.0.1", "10.0.0.1", 80),
            ("[fd00::1]:81", "fd00::1", 81),
            ("[fd00::1]", "fd00::1", 80),
            ("fd00::1:81", "fd00::1:81", 80),
            ("a.example.com:81", "a.example.com", 81),
            ("a.example.com", "a.example.com", 80),
        ] {
            assert_eq!(parse(text, None), Some((host.into(), port)));
            assert_eq!(parse(text, Some(9)), Some((host.into(), 9)));
        }
    }

    #[test]
    fn what_is_not_an_address_is_not_guessed_at() {
        for text in [
            "",
            "a:",
            "a:http",
            "a:65536",
            "http://a",
            "user@a:81",
            "a b",
        ] {
            assert_eq!(parse(text, None), None, "{text:?}");
        }
    }
}
