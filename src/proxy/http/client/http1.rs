use std::future::poll_fn;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use super::http2;
use crate::net::{Socket, Stall, Stalled};
use crate::proxy::http::http1::Connection;
use crate::proxy::http::message::Broken;
use crate::proxy::http::outbound::Origin;
use crate::proxy::http::proxy::Proxy;
use crate::proxy::http::refusal::{Reason, Refusal};
use crate::proxy::http::stream::Stream;

/// Every connection starts here, and leaves for HTTP/2 if its first bytes say so.
pub(super) async fn serve(proxy: Arc<Proxy>, mut socket: Socket, ip: IpAddr) {
    let (options, origin) = (&proxy.options, Origin::new(ip, socket.is_tls()));
    socket.limit_writes(Some(options.http_client_timeout));
    let mut stream = Stream::Http1(Connection::new(socket).into());
    let mut closing = pin!(proxy.shutdown.child_token().cancelled_owned());
    let (mut stall, mut head_stall, mut is_new) = (Stall::default(), Stall::default(), true);

    let broken = loop {
        let Stream::Http1(connection) = &mut stream else {
            return;
        };
        stall.note_progress();
        head_stall.note_progress();
        let next = poll_fn(|context| {
            let polled = match is_new.then(|| connection.poll_is_http2(context)) {
                Some(Poll::Ready(Ok(true))) => return Poll::Ready(Ok(None)),
                Some(Poll::Pending) => Poll::Pending,
                _ => connection.poll_request(context).map_ok(Some),
            };
            if polled.is_ready() {
                return polled;
            }
            if connection.has_input() {
                let timeout = Some(options.http_client_timeout);
                return head_stall
                    .poll_holding(context, timeout)
                    .map(|it| Err(it.into()));
            }
            if closing.as_mut().poll(context).is_ready() {
                return Poll::Ready(Err(Broken::Closed));
            }
            match is_new {
                true => head_stall
                    .poll(context, options.http_client_timeout)
                    .map(|()| Err(Stalled::TimedOut.into())),
                false => stall
                    .poll(context, options.http_idle_timeout)
                    .map(|()| Err(Broken::Closed)),
            }
        });
        match next.await {
            Ok(Some(request)) => {
                proxy
                    .handle(request, &origin, &mut stream, &mut stall)
                    .await
            }
            Ok(None) => break None,
            Err(broken) => break Some(broken),
        }
        is_new = false;
        if !matches!(&stream, Stream::Http1(connection) if connection.is_reusable()) {
            break Some(Broken::Closed);
        }
    };

    let Stream::Http1(connection) = stream else {
        return;
    };
    let refusal = match broken {
        None => return Box::pin(http2::serve(&proxy, connection.into_socket(), origin)).await,
        Some(Broken::Stalled(stalled)) => Some(Refusal::of_stall("the request's headers", stalled)),
        Some(Broken::HeadTooLarge) => Some(Refusal::head_too_large()),
        Some(Broken::Malformed(what)) => {
            Some(Reason::BadRequest.because(format!("cannot read the request: {what}")))
        }
        Some(_) => None,
    };
    let refusal = refusal.inspect(|it| proxy.metrics.refused(it.reason));
    let last = refusal.map(|it| it.to_http1()).unwrap_or_default();
    Box::pin(connection.close(last.as_bytes())).await;
}
