use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, MissedTickBehavior, interval, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::net::memory::{self, Use};
use crate::net::{Socket, Stall};
use crate::proxy::http::http2::{self, SEND_BUFFER, STREAM_WINDOW};
use crate::proxy::http::message::MAX_HEAD_BYTES;
use crate::proxy::http::outbound::Origin;
use crate::proxy::http::proxy::Proxy;
use crate::proxy::http::stream::Stream;

/// Each cancelled stream makes room for another, so during a pause of the sidecar a channel can
/// cancel all that it may have several times over. More than this is a flood.
const CANCELLED_ROUNDS: usize = 4;

pub(super) async fn serve(proxy: &Arc<Proxy>, socket: Socket, origin: Origin) {
    let (options, origin) = (&proxy.options, Arc::new(origin));
    let streams = options.http_max_streams;
    let handshake = h2::server::Builder::new()
        .max_header_list_size(MAX_HEAD_BYTES as u32)
        .max_concurrent_streams(streams)
        .max_pending_accept_reset_streams(CANCELLED_ROUNDS * streams.max(256) as usize)
        .max_send_buffer_size(SEND_BUFFER)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(http2::connection_window(streams))
        .handshake(socket);
    let Ok(Ok(mut connection)) = timeout(options.http_client_timeout, handshake).await else {
        return;
    };

    // Polled at each wake-up of the connection, where a task's handle is cheaper than a token.
    let mut shutdown =
        AbortOnDropHandle::new(tokio::spawn(proxy.shutdown.clone().cancelled_owned()));
    let mut ticks = interval((options.http_idle_timeout / 4).min(Duration::from_secs(1)));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (mut was_used, mut last_used) = (false, Instant::now());
    let (mut is_draining, mut was_out_of_memory) = (false, false);
    loop {
        tokio::select! {
            biased;
            accepted = poll_fn(|context| connection.poll_accept(context)) => match accepted {
                Some(Ok((request, response))) => {
                    was_used = true;
                    let (request, stream) = http2::Stream::accept(request, response);
                    let (proxy, origin) = (proxy.clone(), origin.clone());
                    // Boxed, since spawning copies a future several times.
                    tokio::spawn(Box::pin(async move {
                        proxy.handle(request, &origin, &mut Stream::Http2(stream), &mut Stall::default()).await;
                    }));
                }
                Some(Err(error)) => return tracing::debug!(%error, "an HTTP/2 connection ended badly"),
                None => return,
            },
            _ = &mut shutdown, if !is_draining => {
                is_draining = true;
                connection.graceful_shutdown();
            }
            now = ticks.tick() => {
                if std::mem::take(&mut was_used) || connection.has_streams() {
                    last_used = now;
                }
                // The end of a response can wait for its window after its request's task has gone.
                let is_out_of_memory = connection.has_streams() && !memory::fits(Use::Read, 0);
                let stays_out = std::mem::replace(&mut was_out_of_memory, is_out_of_memory) && is_out_of_memory;
                if stays_out || now - last_used >= options.http_idle_timeout + options.http_client_timeout {
                    return;
                }
                if now - last_used >= options.http_idle_timeout {
                    connection.graceful_shutdown();
                }
            }
        }
    }
}
