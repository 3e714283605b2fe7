use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::value_parser;

use crate::api::duration;
use crate::input::size;

#[derive(Debug, clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Cache proxies")]
pub(crate) struct Options {
    /// Serve the ring's members as one memcached server here
    #[arg(long, value_name = "ADDRESS")]
    pub(crate) memcached_listen: Option<SocketAddr>,
    /// Serve the ring's members as one Redis server here
    #[arg(long, value_name = "ADDRESS")]
    pub(crate) redis_listen: Option<SocketAddr>,
    /// How many of a key's replicas must acknowledge a write
    #[arg(long, value_enum, default_value_t = Consistency::Quorum, value_name = "LEVEL")]
    consistency: Consistency,
    /// How long a cache server may stay silent while it owes a reply
    #[arg(long, default_value = "1s", value_parser = parse_timeout, value_name = "DURATION")]
    pub(crate) cache_timeout: Duration,
    /// How long a busy proxy may let messages collect, to save CPU; 0s for never
    #[arg(long, default_value = "250us", value_parser = parse_interval, value_name = "DURATION")]
    cache_batch_interval: Duration,
    /// The largest memcached value, and the largest reply from one server
    #[arg(long, default_value = "128MiB", value_parser = parse_size, value_name = "SIZE")]
    pub(crate) memcached_max_size: usize,
    /// The largest Redis command or transaction, and the largest reply from one server
    #[arg(long, default_value = "513MiB", value_parser = parse_size, value_name = "SIZE")]
    pub(crate) redis_max_size: usize,
    /// A file with the Redis servers' password, which may change [default: $HASHRING_REDIS_PASSWORD]
    #[arg(long, requires = "redis_listen", value_name = "PATH")]
    pub(crate) redis_password_file: Option<PathBuf>,
    /// The ACL user that the password belongs to
    #[arg(long, requires = "redis_listen", value_name = "NAME")]
    pub(crate) redis_username: Option<String>,
    /// Make Redis clients give that same password
    #[arg(long, requires = "redis_listen")]
    pub(crate) redis_require_auth: bool,
    /// The database that is used on the members, and that clients may SELECT
    #[arg(long, requires = "redis_listen", default_value_t = 0, value_name = "N")]
    pub(crate) redis_db: u16,
    /// Run a MULTI whose keys are apart as separate commands, which is not atomic
    #[arg(long, requires = "redis_listen")]
    pub(crate) redis_split_transactions: bool,
    /// The port to use on every member, in place of the one in its address
    #[arg(long, requires = "redis_listen", value_parser = value_parser!(u16).range(1..), value_name = "PORT")]
    pub(crate) redis_member_port: Option<u16>,
    /// A file with the password for memcached's text authentication, which may change [default:
    /// $HASHRING_MEMCACHED_PASSWORD]
    #[arg(long, requires = "memcached_username", value_name = "PATH")]
    pub(crate) memcached_password_file: Option<PathBuf>,
    /// The user that the password belongs to
    #[arg(long, requires = "memcached_listen", value_name = "NAME")]
    pub(crate) memcached_username: Option<String>,
    /// Make memcached clients give that same user and password
    #[arg(long, requires = "memcached_username")]
    pub(crate) memcached_require_auth: bool,
    /// The port to use on every member, in place of the one in its address
    #[arg(long, requires = "memcached_listen", value_parser = value_parser!(u16).range(1..), value_name = "PORT")]
    pub(crate) memcached_member_port: Option<u16>,
    /// Let clients empty every member, with FLUSHDB, FLUSHALL or flush_all
    #[arg(long)]
    pub(crate) cache_allow_flush: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Consistency {
    /// The replica that serves the key's reads
    One,
    /// That replica, and a majority in all
    Quorum,
    /// Every replica
    All,
}

/// The choices that mean the same for every protocol.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Policy {
    pub consistency: Consistency,
    pub timeout: Duration,
    pub batch_interval: Duration,
    pub max_size: usize,
}

impl Options {
    pub(crate) fn policy(&self, max_size: usize) -> Policy {
        Policy {
            consistency: self.consistency,
            timeout: self.cache_timeout,
            batch_interval: self.cache_batch_interval,
            max_size,
        }
    }
}

fn parse_timeout(text: &str) -> Result<Duration, String> {
    let timeout = duration::parse(text)?;
    let sensible = (Duration::from_millis(1)..=Duration::from_secs(3600)).contains(&timeout);
    sensible
        .then_some(timeout)
        .ok_or_else(|| "must be from 1ms to 1h".into())
}

fn parse_interval(text: &str) -> Result<Duration, String> {
    let interval = Some(duration::parse(text)?).filter(|it| *it <= Duration::from_millis(2));
    interval.ok_or_else(|| "must be at most 2ms".into())
}

fn parse_size(text: &str) -> Result<usize, String> {
    let size = size::parse(text).filter(|size| (1 << 10..=1 << 30).contains(size));
    size.ok_or_else(|| "must be a size from 1KiB to 1GiB, such as 16MiB".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_binary_suffixes_within_bounds() {
        assert_eq!(parse_size("4096"), Ok(4096));
        assert_eq!(parse_size("2Mi"), Ok(2 << 20));
        assert_eq!(parse_size("1GiB"), Ok(1 << 30));
        for bad in [
            "",
            "MiB",
            "1023",
            "2GiB",
            "1MB",
            "-1MiB",
            "1.5MiB",
            "99999999999999GiB",
        ] {
            assert!(parse_size(bad).is_err(), "{bad}");
        }
    }
}
