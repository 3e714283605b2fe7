//! Bodies pass through a frame at a time, read only as fast as the other side takes them.

mod download;
mod upload;

pub(super) use download::{Download, Relay};
pub(super) use upload::{Upload, UploadReader};

/// Why a body ended early.
#[derive(Debug, thiserror::Error)]
pub enum Interrupted {
    /// hyper looks through the sources for an HTTP/2 reset, and passes its code on.
    #[error("the sender broke off")]
    Broken(#[source] hyper::Error),
    #[error("the sender stalled")]
    Stalled,
    #[error("the request went to another member")]
    Superseded,
}
