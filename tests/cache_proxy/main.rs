//! The memcached and Redis proxies, between real clients and real servers.

#[path = "../support/mod.rs"]
mod support;

mod client;
mod fleet;

mod clients;
mod command_table;
mod differential;
mod failures;
mod handoff;
mod limits;
mod memcached;
mod memory;
mod new_commands;
mod ordering;
mod passwords;
mod redis;
mod replication;
mod ring_changes;
mod tls;

/// Makes a test for each protocol out of a function that takes one.
macro_rules! for_both_protocols {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            #[test]
            fn memcached() {
                super::$name(crate::client::Protocol::Memcached);
            }

            #[test]
            fn redis() {
                super::$name(crate::client::Protocol::Redis);
            }
        }
    )+};
}
use for_both_protocols;
