//! What follows `101 Switching Protocols`, such as a WebSocket.

use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use super::client::Busy;
use super::member::Attempt;

/// Copies bytes both ways until both sides are done. All that while it is a request in flight.
pub(super) async fn join(
    client_side: OnUpgrade,
    member_side: OnUpgrade,
    _attempt: Attempt,
    client: Busy,
) {
    client.become_tunnel();
    if let Ok((client_side, member_side)) = tokio::try_join!(client_side, member_side) {
        // Either side may leave abruptly. Dropping the other is all there is to do about it.
        let _ = tokio::io::copy_bidirectional(
            &mut TokioIo::new(client_side),
            &mut TokioIo::new(member_side),
        )
        .await;
    }
}
