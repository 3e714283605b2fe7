//! The side that faces the application: a connection's requests, its timeouts, and draining it.

mod http1;
mod http2;

use std::sync::Arc;

use super::proxy::Proxy;
use crate::net::Listener;

pub(super) async fn accept(mut listener: Listener, proxy: Arc<Proxy>) {
    while let Some((socket, ip)) = proxy.shutdown.run_until_cancelled(listener.accept()).await {
        proxy.tasks.spawn(http1::serve(proxy.clone(), socket, ip));
    }
}
