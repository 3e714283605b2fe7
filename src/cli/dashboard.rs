//! `hashring dashboard`.

use std::net::SocketAddr;
use std::sync::Arc;

use super::output;
use crate::process::cluster::ClusterOptions;
use crate::process::{self, shutdown};
use crate::view::dashboard::routes;
use crate::view::reader::Reader;

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// Where to listen; only loopback, since the page has no login and uses your credentials
    #[arg(long, default_value = "127.0.0.1:7080", value_parser = loopback, value_name = "ADDRESS")]
    listen: SocketAddr,
    #[command(flatten)]
    cluster: ClusterOptions,
}

pub(super) fn run(options: &Options) -> anyhow::Result<()> {
    Reader::run(&options.cluster, async |reader| {
        // A wrong context or a missing right is better told here than in the browser.
        reader.list().await?;
        let interrupted = shutdown::on_signal()?;
        let listener = process::listen("dashboard", options.listen)?;
        output::print(&format!(
            "The rings of namespace {} are at http://{}/\n",
            reader.namespace(),
            listener.local_addr()?
        ))?;
        let server = axum::serve(listener, routes(Arc::new(reader))).into_future();
        let served = interrupted.run_until_cancelled(server).await;
        Ok(served.unwrap_or(Ok(()))?)
    })
}

fn loopback(text: &str) -> Result<SocketAddr, String> {
    let address = text.parse::<SocketAddr>().ok();
    address
        .filter(|address| address.ip().is_loopback())
        .ok_or_else(|| "must be a loopback address and a port, such as 127.0.0.1:7080".into())
}
