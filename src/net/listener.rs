//! Accepting clients, and refusing those that there is no room for.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use prometheus_client::metrics::gauge::Gauge;
use socket2::SockRef;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::either::Either;

use super::files::{self, Counted};
use super::memory::{self, Use};
use super::socket::{Socket, tune};
use super::tls::Acceptor;
use crate::process::{self, backoff::Backoff};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// How many refused clients are given time to read why. Any more are told and closed at once.
static REFUSING: Semaphore = Semaphore::const_new(16);

/// What a new client has come up against.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub(crate) enum Limit {
    #[error("the proxy already has {0} connections, which is its --http-max-connections")]
    Connections(u32),
    #[error("the sidecar has all the connections that its limit of {0} open files allows")]
    Files(usize),
    #[error("the sidecar has no memory for another connection within its --memory-limit")]
    Memory,
}

/// How a proxy takes clients.
pub(crate) struct Admission {
    pub tls: Option<Acceptor>,
    pub max_connections: u32,
    pub connections: Gauge,
    /// Counts a refusal, and words it in the proxy's protocol.
    pub refuse: Box<dyn Fn(Limit) -> String + Send + Sync>,
}

pub(crate) struct Listener {
    name: &'static str,
    tcp: TcpListener,
    /// `None` for the lookup API, which is served for as long as there are files.
    admission: Option<Admission>,
    handshakes: JoinSet<Option<Result<(Socket, IpAddr), String>>>,
    backoff: Backoff,
    is_full: bool,
    last_warning: Option<Instant>,
}

impl Listener {
    pub(crate) fn bind(
        name: &'static str,
        address: SocketAddr,
        admission: Option<Admission>,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            name,
            tcp: process::listen(name, address)?,
            admission,
            handshakes: JoinSet::new(),
            backoff: Backoff::default(),
            is_full: false,
            last_warning: None,
        })
    }

    /// The next client that has been admitted, and has finished any TLS handshake.
    pub(crate) async fn accept(&mut self) -> (Socket, IpAddr) {
        loop {
            let accepted = tokio::select! {
                accepted = self.tcp.accept() => accepted,
                Some(handshake) = self.handshakes.join_next() => {
                    match handshake.ok().flatten() {
                        Some(Ok(client)) => return client,
                        Some(Err(cause)) => self.warn(&cause),
                        None => {}
                    }
                    continue;
                }
            };
            match accepted {
                Ok((stream, peer)) => {
                    self.backoff.reset();
                    // Once one client has waited in vain, those behind it are not kept waiting too.
                    self.is_full = !memory::fits(Use::Admission, 0)
                        && (self.is_full || memory::admit().await.is_err());
                    if let Some(client) = self.admit(stream, peer.ip().to_canonical()) {
                        return client;
                    }
                }
                // Out of files, it fails at once and for as long as that lasts.
                Err(error) => {
                    self.warn(&format!("cannot accept a client: {error}"));
                    tokio::time::sleep(self.backoff.next_wait() / 8).await;
                }
            }
        }
    }

    /// The client, if it needs no handshake and is not refused.
    fn admit(&mut self, stream: TcpStream, ip: IpAddr) -> Option<(Socket, IpAddr)> {
        tune(&stream);
        let Some(admission) = &self.admission else {
            let mut socket =
                files::has_room().then(|| Socket::new(Either::Left(stream), Counted::new(None)))?;
            socket.limit_writes(None);
            return Some((socket, ip));
        };
        let tls = admission.tls.clone();
        if let Some(limit) = admission.limit_reached(self.is_full) {
            refuse(stream, tls, (admission.refuse)(limit));
            self.warn(&format!("refused a client: {limit}"));
            return None;
        }
        let counted = Counted::new(Some(admission.connections.clone()));
        let Some(tls) = tls else {
            return Some((Socket::new(Either::Left(stream), counted), ip));
        };
        self.handshakes.spawn(async move {
            let deadline = Instant::now() + HANDSHAKE_TIMEOUT;
            // A probe that only connects has failed no handshake.
            let Ok(Ok(1..)) = timeout_at(deadline, stream.peek(&mut [0])).await else {
                return None;
            };
            let handshake = timeout_at(deadline, tls.accept(stream)).await;
            Some(
                match handshake.unwrap_or_else(|elapsed| Err(elapsed.into())) {
                    Ok(stream) => Ok((Socket::new(stream, counted), ip)),
                    Err(error) => Err(format!("the TLS handshake with {ip} failed: {error}")),
                },
            )
        });
        None
    }

    /// Once a second at most, since clients decide how often these happen.
    fn warn(&mut self, message: &str) {
        if self
            .last_warning
            .is_none_or(|last| last.elapsed().as_secs() >= 1)
        {
            self.last_warning = Some(Instant::now());
            tracing::warn!(listener = self.name, "{message}");
        }
    }
}

impl Admission {
    fn limit_reached(&self, is_full: bool) -> Option<Limit> {
        if self.connections.get() >= self.max_connections.into() {
            Some(Limit::Connections(self.max_connections))
        } else if !files::has_room_for_client() {
            Some(Limit::Files(files::file_limit()))
        } else if is_full {
            memory::note_shortage();
            Some(Limit::Memory)
        } else {
            None
        }
    }
}

fn refuse(stream: TcpStream, tls: Option<Acceptor>, words: String) {
    let Ok(permit) = REFUSING.try_acquire() else {
        if tls.is_none() {
            let _ = SockRef::from(&stream).send(words.as_bytes());
        }
        return;
    };
    tokio::spawn(timeout(Duration::from_secs(1), async move {
        let _permit = permit;
        let stream = match tls {
            Some(tls) => tls.accept(stream).await.ok()?,
            None => Either::Left(stream),
        };
        Socket::new(stream, None).close(words.as_bytes()).await;
        Some(())
    }));
}

impl axum::serve::Listener for Listener {
    type Io = Socket;
    type Addr = IpAddr;

    fn accept(&mut self) -> impl Future<Output = (Socket, IpAddr)> + Send {
        Self::accept(self)
    }

    fn local_addr(&self) -> std::io::Result<IpAddr> {
        Ok(self.tcp.local_addr()?.ip())
    }
}
