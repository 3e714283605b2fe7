//! The transport under the proxies: accepting, dialling and buffering.

mod address;
mod buffers;
mod listener;
mod socket;
mod stall;

pub(crate) use address::{Address, is_local_shortage};
pub(crate) use buffers::{Inbox, Outbox};
pub(crate) use listener::accept;
pub(crate) use socket::{LINGER, Socket};
pub(crate) use stall::Stall;
