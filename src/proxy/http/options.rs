//! The proxy's flags.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::ensure;
use clap::value_parser;

use super::key::Source;
use crate::api::duration;

#[derive(Debug, clap::Args)]
#[group(id = "http", requires = "http_listen")]
#[command(next_help_heading = "HTTP and gRPC proxy")]
pub(crate) struct Options {
    /// Where the HTTP and gRPC proxy listens [default: off]
    #[arg(long, requires = "http_key", value_name = "ADDRESS")]
    pub(super) http_listen: Option<SocketAddr>,
    /// Where a request's key is: header:NAME, cookie:NAME, query:NAME, path, path:SEGMENT (from 1)
    /// or client-ip. May repeat; the first present wins
    #[arg(long, value_name = "SOURCE")]
    pub(super) http_key: Vec<Source>,
    /// Refuse a request that has no key with 400, instead of spreading such requests evenly
    #[arg(long)]
    pub(super) http_require_key: bool,
    /// Who serves a key when its primary cannot
    #[arg(long, value_enum, default_value_t, value_name = "MODE")]
    pub(super) http_failover: Failover,
    /// Cap each member at this percentage of its share of the requests in flight, such as 125, and
    /// send the overflow to other members [default: off]
    #[arg(long, value_parser = balance_factor, value_name = "PERCENT")]
    pub(super) balance_factor: Option<u32>,
    /// Spread GET and HEAD requests for a hot key over its replicas, those in --http-zone first
    #[arg(long)]
    pub(super) http_spread_hot_keys: bool,
    /// The share of recent requests that makes a key hot
    #[arg(long, default_value = "1", value_parser = hot_percent, value_name = "PERCENT")]
    pub(super) http_hot_key_percent: f64,
    /// The zone that this sidecar runs in [default: $HASHRING_ZONE]
    #[arg(long, value_name = "ZONE")]
    http_zone: Option<String>,
    /// What to speak to members
    #[arg(long, value_enum, default_value_t, value_name = "PROTOCOL")]
    pub(super) http_member_protocol: MemberProtocol,
    /// The port of members whose address has none
    #[arg(long, default_value_t = 80, value_parser = value_parser!(u16).range(1..), value_name = "PORT")]
    pub(super) http_default_port: u16,
    /// The port to use on every member, in place of the one in its address
    #[arg(long, value_parser = value_parser!(u16).range(1..), value_name = "PORT")]
    pub(super) http_member_port: Option<u16>,
    /// How long resolving, connecting to a member and its TLS handshake may take
    #[arg(long, default_value = "2s", value_parser = timeout, value_name = "DURATION")]
    pub(super) http_connect_timeout: Duration,
    /// How long a member may be silent when it owes a response, or the rest of one
    #[arg(long, default_value = "60s", value_parser = timeout, value_name = "DURATION")]
    pub(super) http_response_timeout: Duration,
    /// How long a request that a member's fence has refused may wait for a newer ring
    #[arg(long, default_value = "5s", value_parser = timeout, value_name = "DURATION")]
    pub(super) http_fence_timeout: Duration,
    /// How long an unused HTTP/1.1 connection to a member is kept
    #[arg(long, default_value = "4s", value_parser = timeout, value_name = "DURATION")]
    pub(super) http_pool_timeout: Duration,
    /// How long a client may take over its headers, or stall in sending or receiving a body
    #[arg(long, default_value = "30s", value_parser = timeout, value_name = "DURATION")]
    pub(super) http_client_timeout: Duration,
    /// How long a client's connection is kept between requests
    #[arg(long, default_value = "10m", value_parser = timeout, value_name = "DURATION")]
    pub(super) http_idle_timeout: Duration,
    /// The most client connections; further ones get 503
    #[arg(long, default_value_t = 4096, value_parser = value_parser!(u32).range(1..=1 << 20), value_name = "N")]
    pub(super) http_max_connections: u32,
    /// The most streams on one HTTP/2 connection, from a client or to a member
    #[arg(long, default_value_t = 256, value_parser = value_parser!(u32).range(1..=1 << 16), value_name = "N")]
    pub(super) http_max_streams: u32,
    /// End a gRPC call, an event stream or a WebSocket this long after its key has moved to another
    /// member, so that its client reconnects [default: never]
    #[arg(long, value_parser = duration::parse, value_name = "DURATION")]
    pub(super) http_close_moved_after: Option<Duration>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Failover {
    /// The key's next replica that is up
    #[default]
    Replicas,
    /// Its replicas, then a stand-in that every sidecar agrees on
    Any,
    /// Nobody
    None,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum MemberProtocol {
    /// HTTP/2 for gRPC, and HTTP/1.1 for the rest
    #[default]
    Auto,
    /// HTTP/2 for everything but upgrades
    Http2,
}

impl Options {
    /// Refuses flags that contradict each other.
    pub(super) fn check(&self) -> anyhow::Result<()> {
        let pinned = self.http_failover == Failover::None;
        for (flag, given) in [
            ("--balance-factor", self.balance_factor.is_some()),
            ("--http-spread-hot-keys", self.http_spread_hot_keys),
        ] {
            ensure!(
                !(pinned && given),
                "{flag} sends requests past a key's primary, which --http-failover none forbids; drop one of them"
            );
        }
        Ok(())
    }

    /// Not clap's `env`, which would make the variable an error wherever the proxy is off.
    pub(super) fn zone(&self) -> Option<String> {
        self.http_zone
            .clone()
            .or_else(|| std::env::var("HASHRING_ZONE").ok())
            .filter(|zone| !zone.is_empty())
    }
}

fn timeout(text: &str) -> Result<Duration, String> {
    let timeout = duration::parse(text)?;
    if timeout < Duration::from_millis(1) {
        return Err(
            "must be at least 1ms; for no limit in practice, give a long one such as 720h".into(),
        );
    }
    Ok(timeout)
}

fn balance_factor(text: &str) -> Result<u32, String> {
    let percent = text.parse().ok().filter(|&percent| percent >= 100);
    percent.ok_or_else(|| "must be a whole percentage of at least 100, such as 125".into())
}

fn hot_percent(text: &str) -> Result<f64, String> {
    let percent = text
        .parse()
        .ok()
        .filter(|percent| (0.1..=100.0).contains(percent));
    percent.ok_or_else(|| "must be a number from 0.1 to 100".into())
}
