//! The commands about a client's own connection. The servers' connections are shared, so the proxy
//! answers these itself.

use std::sync::atomic::{AtomicU64, Ordering};

use super::encode;
use super::error::CommandError;
use super::keys::ONE_DATABASE;
use super::parse::Command;
use super::reply::Reply;
use crate::proxy::cache::credentials::Credentials;
use crate::proxy::cache::framing::decimal;

const RESP2: usize = 0;
pub(super) const RESP3: usize = 1;
/// Clients choose features by this. It is the version that the command table is tested against.
const REDIS_VERSION: &str = "7.0.0";
const LONGEST_NAME: usize = 1024;

static NEXT_ID: AtomicU64 = AtomicU64::new(1);

pub(super) struct Connection {
    id: u64,
    name: Vec<u8>,
    pub dialect: usize,
    pub authenticated: bool,
}

impl Connection {
    pub(super) fn new(credentials: &Credentials) -> Self {
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        Self {
            id,
            name: Vec::new(),
            dialect: RESP2,
            authenticated: !credentials.required_of_clients,
        }
    }

    pub(super) fn reset(&mut self, credentials: &Credentials) -> Reply {
        *self = Self {
            id: self.id,
            ..Self::new(credentials)
        };
        Reply::fixed("+RESET\r\n")
    }

    pub(super) fn auth(
        &mut self,
        command: &Command,
        credentials: &Credentials,
    ) -> Result<Reply, CommandError> {
        match command.len() {
            2 => self.log_in(None, command.argument(1), credentials)?,
            3 => self.log_in(Some(command.argument(1)), command.argument(2), credentials)?,
            _ => return Err(CommandError::Other("ERR syntax error")),
        }
        Ok(Reply::OK)
    }

    fn log_in(
        &mut self,
        user: Option<&[u8]>,
        password: &[u8],
        credentials: &Credentials,
    ) -> Result<(), CommandError> {
        if !credentials.admit(user.filter(|&user| user != b"default"), password) {
            return Err(CommandError::Other(
                "WRONGPASS invalid username-password pair or user is disabled.",
            ));
        }
        self.authenticated = true;
        Ok(())
    }

    pub(super) fn hello(
        &mut self,
        command: &Command,
        credentials: &Credentials,
    ) -> Result<Reply, CommandError> {
        let dialect = match command.argument(1) {
            _ if command.len() == 1 => self.dialect,
            b"2" => RESP2,
            b"3" => RESP3,
            other if decimal(other.strip_prefix(b"-").unwrap_or(other)).is_some() => {
                return Err(CommandError::Other("NOPROTO unsupported protocol version"));
            }
            _ => {
                return Err(CommandError::Other(
                    "ERR Protocol version is not an integer or out of range",
                ));
            }
        };
        let (mut index, mut name) = (2, None);
        while index < command.len() {
            if command.says(index, "auth") && index + 2 < command.len() {
                self.log_in(
                    Some(command.argument(index + 1)),
                    command.argument(index + 2),
                    credentials,
                )?;
                index += 3;
            } else if command.says(index, "setname") && index + 1 < command.len() {
                name = Some(command.argument(index + 1));
                index += 2;
            } else {
                return Err(CommandError::Other("ERR Syntax error in HELLO option"));
            }
        }
        if !self.authenticated {
            return Err(CommandError::NoAuth);
        }
        name.map_or(Ok(()), |name| self.rename(name))?;
        self.dialect = dialect;
        Ok(Reply::built(|resp| self.describe(resp)))
    }

    /// The fields are in a server's order, since some RESP2 clients go by position.
    fn describe(&self, resp: &mut Vec<u8>) {
        let texts = |texts: &[&str], resp: &mut Vec<u8>| {
            texts
                .iter()
                .for_each(|text| encode::bulk(text.as_bytes(), resp))
        };
        let (opening, version) = if self.dialect == RESP3 {
            ("%7\r\n", 3)
        } else {
            ("*14\r\n", 2)
        };
        resp.extend(opening.as_bytes());
        texts(
            &["server", "redis", "version", REDIS_VERSION, "proto"],
            resp,
        );
        encode::header(b':', version, resp);
        texts(&["id"], resp);
        encode::header(b':', self.id, resp);
        texts(&["mode", "standalone", "role", "master", "modules"], resp);
        encode::header(b'*', 0, resp);
    }

    pub(super) fn client(&mut self, command: &Command) -> Result<Reply, CommandError> {
        match (
            command.argument(1).to_ascii_lowercase().as_slice(),
            command.len(),
        ) {
            (b"setinfo", 4) => Ok(Reply::OK),
            (b"setname", 3) => self.rename(command.argument(2)).map(|()| Reply::OK),
            (b"getname", 2) if !self.name.is_empty() => Ok(Reply::bulk(&self.name)),
            (b"getname", 2) => Ok(Reply::fixed(if self.dialect == RESP3 {
                "_\r\n"
            } else {
                "$-1\r\n"
            })),
            (b"id", 2) => Ok(Reply::built(|resp| encode::header(b':', self.id, resp))),
            (b"setinfo", _) => Err(CommandError::Arity("client|setinfo")),
            (b"setname", _) => Err(CommandError::Arity("client|setname")),
            (b"getname", _) => Err(CommandError::Arity("client|getname")),
            (b"id", _) => Err(CommandError::Arity("client|id")),
            _ => Err(CommandError::unknown_subcommand(command.argument(1))),
        }
    }

    fn rename(&mut self, name: &[u8]) -> Result<(), CommandError> {
        if !name.iter().all(u8::is_ascii_graphic) {
            return Err(CommandError::Other(
                "ERR Client names cannot contain spaces, newlines or special characters.",
            ));
        }
        if name.len() > LONGEST_NAME {
            return Err(CommandError::Other(
                "ERR Client names cannot be longer than 1024 bytes.",
            ));
        }
        self.name = name.to_vec();
        Ok(())
    }

    /// What clients look for before they call a connection ready.
    pub(super) fn info(&self) -> Reply {
        let text = format!(
            "# Server\r\nredis_version:{REDIS_VERSION}\r\nredis_mode:standalone\r\nhashring_version:{}\r\n\r\n\
             # Persistence\r\nloading:0\r\n\r\n# Replication\r\nrole:master\r\n\r\n# Cluster\r\ncluster_enabled:0\r\n",
            env!("CARGO_PKG_VERSION"),
        );
        match self.dialect {
            RESP3 => {
                Reply::Local(format!("={}\r\ntxt:{text}\r\n", text.len() + "txt:".len()).into())
            }
            _ => Reply::bulk(text.as_bytes()),
        }
    }
}

pub(super) fn ping(command: &Command) -> Result<Reply, CommandError> {
    match command.len() {
        1 => Ok(Reply::fixed("+PONG\r\n")),
        2 => Ok(Reply::echo(command)),
        _ => Err(CommandError::Arity("ping")),
    }
}

pub(super) fn select(command: &Command, database: u16) -> Result<Reply, CommandError> {
    (command.says(1, &database.to_string()).then_some(Reply::OK))
        .ok_or(CommandError::Unsupported("select", ONE_DATABASE))
}
