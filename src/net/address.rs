//! Where a member is. This is the only place that the proxies dial from.

use std::io::{self, ErrorKind};
use std::net::Ipv6Addr;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use hyper::http::uri::Authority;
use tokio::net::{TcpStream, lookup_host};

use super::socket::Socket;

/// The head start of each of a name's addresses over the next (RFC 8305).
const STAGGER: Duration = Duration::from_millis(250);

#[derive(Debug)]
pub(crate) struct Address {
    authority: Authority,
    port: u16,
}

impl Address {
    /// An IPv4 address, an IPv6 address or a DNS name, with or without a port.
    pub(crate) fn parse(text: &str, default_port: u16) -> Option<Self> {
        let authority: Authority = match text.parse::<Ipv6Addr>() {
            Ok(ip) => format!("[{ip}]").parse().ok()?,
            Err(_) => text.parse().ok()?,
        };
        let port = match authority.as_str().strip_prefix(authority.host())? {
            "" => default_port,
            port => port.strip_prefix(':')?.parse().ok()?,
        };
        Some(Self { authority, port })
    }

    pub(crate) fn authority(&self) -> &Authority {
        &self.authority
    }

    fn host_and_port(&self) -> (&str, u16) {
        (self.authority.host().trim_matches(['[', ']']), self.port)
    }

    pub(crate) async fn dial(&self, timeout: Duration) -> io::Result<Socket> {
        let dialled = tokio::time::timeout(timeout, self.connect()).await;
        let timed_out = |_| {
            io::Error::new(
                ErrorKind::TimedOut,
                format!("no connection within {timeout:?}"),
            )
        };
        dialled.map_err(timed_out)?
    }

    /// A name is resolved for each connection, so a member that moves is found again.
    pub(crate) async fn connect(&self) -> io::Result<Socket> {
        let mut addresses = lookup_host(self.host_and_port())
            .await?
            .collect::<Vec<_>>()
            .into_iter();
        let mut attempts = FuturesUnordered::new();
        let mut last_error = io::Error::new(ErrorKind::NotFound, "the name has no address");
        loop {
            attempts.extend(addresses.next().map(TcpStream::connect));
            match tokio::time::timeout(STAGGER, attempts.next()).await {
                Ok(Some(Ok(stream))) => return Ok(Socket::new(stream)),
                Ok(Some(Err(error))) => last_error = error,
                Ok(None) => return Err(last_error),
                Err(_) => {}
            }
        }
    }
}

/// Whether this process ran out of something, which says nothing about the member.
pub(crate) fn is_local_shortage(error: &io::Error) -> bool {
    const ENFILE: i32 = 23;
    const EMFILE: i32 = 24;
    matches!(error.raw_os_error(), Some(ENFILE | EMFILE))
        || matches!(
            error.kind(),
            ErrorKind::AddrNotAvailable | ErrorKind::OutOfMemory
        )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_address_gives_a_host_and_a_port() {
        for (text, expected) in [
            ("10.0.0.1:81", ("10.0.0.1", 81)),
            ("10.0.0.1", ("10.0.0.1", 80)),
            ("[fd00::1]:81", ("fd00::1", 81)),
            ("[fd00::1]", ("fd00::1", 80)),
            ("fd00::1:81", ("fd00::1:81", 80)),
            ("a.example.com:81", ("a.example.com", 81)),
            ("a.example.com", ("a.example.com", 80)),
        ] {
            assert_eq!(Address::parse(text, 80).unwrap().host_and_port(), expected);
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
            assert!(Address::parse(text, 80).is_none(), "{text:?}");
        }
    }
}
