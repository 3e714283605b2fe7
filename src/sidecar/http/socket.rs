//! Options for sockets on both sides.

use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;

/// Streams and tunnels may be quiet for ever, so only this finds out that a peer's node is gone.
/// HTTP/2 pings would not do: gRPC servers hang up on clients that send them often.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(30))
    .with_interval(Duration::from_secs(5));

pub(super) fn tune(stream: &TcpStream) {
    // These fail only on a socket that is already dead, which its first use reports.
    let _ = stream.set_nodelay(true);
    let _ = SockRef::from(stream).set_tcp_keepalive(&KEEPALIVE);
}
