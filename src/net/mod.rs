//! The transport under the proxies: accepting, dialling, TLS, buffering, and the limits on memory
//! and open files.

mod address;
mod buffers;
mod files;
mod listener;
pub(crate) mod memory;
mod socket;
mod stall;
pub(crate) mod tls;

pub(crate) use address::{Address, DialError, Dialer};
pub(crate) use buffers::{Inbox, Outbox};
pub(crate) use files::file_limit;
pub(crate) use listener::{Admission, Limit, Listener};
pub(crate) use socket::Socket;
pub(crate) use stall::{Stall, Stalled};
