//! A client that shows exactly what is on the wire. It shares no code with the proxy.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::TcpStream;

use crate::support::PATIENCE;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Memcached,
    Redis,
}

impl Protocol {
    pub fn name(self) -> &'static str {
        self.pick("memcached", "redis")
    }

    pub fn pick<T>(self, memcached: T, redis: T) -> T {
        match self {
            Self::Memcached => memcached,
            Self::Redis => redis,
        }
    }

    pub fn set(self, key: &str, value: impl AsRef<[u8]>) -> Vec<u8> {
        let value = value.as_ref();
        match self {
            Self::Memcached => [
                format!("set {key} 0 0 {}\r\n", value.len()).as_bytes(),
                value,
                b"\r\n",
            ]
            .concat(),
            Self::Redis => resp(&[b"SET", key.as_bytes(), value]),
        }
    }

    pub fn get(self, key: &str) -> Vec<u8> {
        format!("get {key}\r\n").into()
    }

    pub fn delete(self, key: &str) -> Vec<u8> {
        format!("{} {key}\r\n", self.pick("delete", "del")).into()
    }

    pub fn stored(self) -> &'static str {
        self.pick("STORED\r\n", "+OK\r\n")
    }

    pub fn deleted(self) -> &'static str {
        self.pick("DELETED\r\n", ":1\r\n")
    }

    pub fn miss(self) -> &'static str {
        self.pick("END\r\n", "$-1\r\n")
    }

    pub fn hit(self, key: &str, value: &str) -> String {
        match self {
            Self::Memcached => format!("VALUE {key} 0 {}\r\n{value}\r\nEND\r\n", value.len()),
            Self::Redis => format!("${}\r\n{value}\r\n", value.len()),
        }
    }

    pub fn error(self, text: &str) -> String {
        format!("{} {text}\r\n", self.pick("SERVER_ERROR", "-ERR"))
    }
}

/// A Redis command.
pub fn resp(arguments: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", arguments.len()).into_bytes();
    for argument in arguments.iter().map(AsRef::as_ref) {
        bytes.extend(
            [
                format!("${}\r\n", argument.len()).as_bytes(),
                argument,
                b"\r\n",
            ]
            .concat(),
        );
    }
    bytes
}

pub fn keys(count: usize) -> Vec<String> {
    (0..count).map(|index| format!("key:{index}")).collect()
}

pub struct Client {
    protocol: Protocol,
    reader: BufReader<TcpStream>,
}

impl Client {
    pub fn connect(protocol: Protocol, address: &str) -> Self {
        let stream = TcpStream::connect(address).expect(address);
        stream.set_nodelay(true).expect("the socket is tuned");
        stream
            .set_read_timeout(Some(PATIENCE))
            .expect("the socket is tuned");
        stream
            .set_write_timeout(Some(PATIENCE))
            .expect("the socket is tuned");
        Self {
            protocol,
            reader: BufReader::new(stream),
        }
    }

    pub fn socket(&self) -> &TcpStream {
        self.reader.get_ref()
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.socket()
            .write_all(bytes.as_ref())
            .expect("the request is sent");
    }

    /// Sends one line and reads one reply.
    pub fn ask(&mut self, line: &str) -> String {
        self.call(format!("{line}\r\n"))
    }

    pub fn call(&mut self, request: impl AsRef<[u8]>) -> String {
        self.send(request);
        self.reply()
    }

    pub fn set(&mut self, key: &str, value: &str) -> String {
        self.call(self.protocol.set(key, value))
    }

    pub fn get(&mut self, key: &str) -> String {
        self.call(self.protocol.get(key))
    }

    /// Sends every request without waiting, and reads a reply for each.
    pub fn pipeline(&mut self, requests: impl IntoIterator<Item = Vec<u8>>) -> Vec<String> {
        let requests: Vec<_> = requests.into_iter().collect();
        let mut socket = self.socket().try_clone().expect("the socket clones");
        std::thread::scope(|scope| {
            scope.spawn(|| {
                socket
                    .write_all(&requests.concat())
                    .expect("the requests are sent")
            });
            requests.iter().map(|_| self.reply()).collect()
        })
    }

    /// Stores each key as its own value.
    #[track_caller]
    pub fn fill(&mut self, keys: &[String]) {
        let protocol = self.protocol;
        for reply in self.pipeline(keys.iter().map(|key| protocol.set(key, key))) {
            assert_eq!(reply, protocol.stored());
        }
    }

    /// How many of the keys are there as [`fill`](Self::fill) left them. The rest must be misses.
    #[track_caller]
    pub fn hits(&mut self, keys: &[String]) -> usize {
        let protocol = self.protocol;
        let replies = self.pipeline(keys.iter().map(|key| protocol.get(key)));
        let found = keys
            .iter()
            .zip(replies)
            .filter(|(_, reply)| reply != protocol.miss());
        found
            .inspect(|(key, reply)| assert_eq!(*reply, protocol.hit(key, key)))
            .count()
    }

    pub fn reply(&mut self) -> String {
        String::from_utf8_lossy(&self.reply_bytes()).into_owned()
    }

    pub fn reply_bytes(&mut self) -> Vec<u8> {
        let mut reply = Vec::new();
        match self.protocol {
            Protocol::Memcached => self.read_memcached(&mut reply),
            Protocol::Redis => self.read_resp(&mut reply),
        }
        reply
    }

    /// All that arrives until the other side closes.
    pub fn rest(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        match self.reader.read_to_end(&mut rest) {
            Err(error) if error.kind() != ErrorKind::ConnectionReset => {
                panic!("still open: {error}")
            }
            _ => rest,
        }
    }

    fn read_memcached(&mut self, reply: &mut Vec<u8>) {
        loop {
            match self.read_line(reply).split(' ').collect::<Vec<_>>()[..] {
                ["VALUE", _, _, size, ..] => self.read_payload(size, reply),
                ["VA", size, ..] => return self.read_payload(size, reply),
                _ => return,
            }
        }
    }

    fn read_resp(&mut self, reply: &mut Vec<u8>) {
        let line = self.read_line(reply);
        let nested = match line.split_at(1) {
            (_, "-1") => 0,
            ("$" | "=", size) => return self.read_payload(size, reply),
            ("*" | "~", count) => count.parse().expect("a count"),
            ("%", pairs) => 2 * pairs.parse::<usize>().expect("a count"),
            _ => 0,
        };
        (0..nested).for_each(|_| self.read_resp(reply));
    }

    fn read_line(&mut self, reply: &mut Vec<u8>) -> String {
        let start = reply.len();
        self.reader
            .read_until(b'\n', reply)
            .expect("a reply arrives");
        let line = reply[start..]
            .strip_suffix(b"\r\n")
            .expect("the connection stays open");
        String::from_utf8_lossy(line).into_owned()
    }

    fn read_payload(&mut self, size: &str, reply: &mut Vec<u8>) {
        let start = reply.len();
        reply.resize(start + size.parse::<usize>().expect("a size") + 2, 0);
        self.reader
            .read_exact(&mut reply[start..])
            .expect("the value arrives");
    }
}
