//! Real servers, a ring of them, and a sidecar in front.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use serde_json::{Value, json};

use crate::client::{Client, Protocol};
use crate::support::process::Process;
use crate::support::rings::{RingFile, members};
use crate::support::tools::program;
use crate::support::{eventually, free_port, get_json, metric, wait_until};

/// So long that only a test that asks for a timeout meets one, however busy the machine.
const NO_TIMEOUT: &str = "--cache-timeout=10m";

pub struct Server {
    protocol: Protocol,
    program: PathBuf,
    port: u16,
    process: Option<Process>,
}

impl Server {
    pub fn start(protocol: Protocol) -> Self {
        Self::running(
            protocol,
            program(protocol.pick("memcached", "redis-server"))
                .get_program()
                .into(),
        )
    }

    pub fn running(protocol: Protocol, program: PathBuf) -> Self {
        // Another test may take the port first.
        eventually("a server to start", || {
            let mut server = Self {
                protocol,
                program: program.clone(),
                port: free_port(),
                process: None,
            };
            server.launch().map(|()| server)
        })
    }

    fn launch(&mut self) -> Result<(), String> {
        let port = self.port.to_string();
        let flags = self.protocol.pick(
            vec![
                "-l127.0.0.1",
                "-p",
                &port,
                "-unobody",
                "-t1",
                "-m256",
                "-I16m",
            ],
            vec![
                "--bind",
                "127.0.0.1",
                "--port",
                &port,
                "--save",
                "",
                "--enable-debug-command",
                "local",
            ],
        );
        let process = Process::spawn(Command::new(&self.program).args(flags));
        let listening = eventually("the server to listen or give up", || {
            match state_of(process.id()) {
                'Z' => Ok(false),
                _ if self.is_served_by(process.id()) => Ok(true),
                _ => Err(process.log()),
            }
        });
        let log = process.log();
        self.process = Some(process);
        listening.then_some(()).ok_or(log)
    }

    fn is_served_by(&self, process: u32) -> bool {
        let Ok(mut stream) = TcpStream::connect(self.address()) else {
            return false;
        };
        let _ = stream.set_read_timeout(Some(Duration::from_secs(1)));
        let _ = write!(
            stream,
            "{}\r\nquit\r\n",
            self.protocol.pick("stats", "info server")
        );
        let mut about = String::new();
        let _ = stream.read_to_string(&mut about);
        about.contains(&format!(
            "{}{process}\r\n",
            self.protocol.pick("STAT pid ", "process_id:")
        ))
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    /// A client that goes around the proxy.
    pub fn client(&self) -> Client {
        Client::connect(self.protocol, &self.address())
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    /// Starts it again, empty.
    pub fn restart(&mut self) {
        self.kill();
        eventually("the server to restart", || self.launch());
    }

    /// Stops it without closing its sockets.
    pub fn freeze(&self) {
        let process = self.process.as_ref().expect("the server runs");
        process.signal("STOP");
        wait_until("the server to stop", || {
            let threads =
                std::fs::read_dir(format!("/proc/{}/task", process.id())).expect("the server runs");
            threads
                .flatten()
                .all(|thread| state_of(thread.file_name().display()) == 'T')
        });
    }

    pub fn thaw(&self) {
        self.process
            .as_ref()
            .expect("the server runs")
            .signal("CONT");
    }

    /// Waits until requests lie unread on a frozen server's connections.
    pub fn wait_for_unread_requests(&self) {
        wait_until("a request to reach the server", || {
            sockets_on(self.port)
                .iter()
                .any(|socket| socket[3] == ESTABLISHED && !socket[4].ends_with(":00000000"))
        });
    }

    /// The far end of each of its connections.
    pub fn peers(&self) -> Vec<String> {
        let sockets = sockets_on(self.port).into_iter();
        let mut peers: Vec<_> = sockets
            .filter(|socket| socket[3] == ESTABLISHED)
            .map(|socket| socket[2].clone())
            .collect();
        // The kernel's list is not a snapshot, and can repeat a row.
        peers.sort();
        peers.dedup();
        peers
    }
}

const ESTABLISHED: &str = "01";

/// The columns of `/proc/net/tcp` for the sockets on a loopback port.
fn sockets_on(port: u16) -> Vec<Vec<String>> {
    let table = std::fs::read_to_string("/proc/net/tcp").expect("the kernel lists its sockets");
    let local = format!("0100007F:{port:04X}");
    let rows = table
        .lines()
        .filter(|row| row.split_whitespace().nth(1) == Some(&local));
    rows.map(|row| row.split_whitespace().map(str::to_owned).collect())
        .collect()
}

fn state_of(process: impl std::fmt::Display) -> char {
    let stat = std::fs::read_to_string(format!("/proc/{process}/stat")).unwrap_or_default();
    stat.rsplit_once(") ")
        .and_then(|(_, rest)| rest.chars().next())
        .unwrap_or('Z')
}

pub struct Fleet {
    pub protocol: Protocol,
    pub servers: Vec<Server>,
    pub ring: RingFile,
    pub sidecar: Process,
    replicas: usize,
}

impl Fleet {
    /// Members `m0`, `m1`, ..., in as many zones as there are replicas. The hash tag is `{}`.
    pub fn start(protocol: Protocol, servers: usize, replicas: usize, flags: &[&str]) -> Self {
        Self::of(
            (0..servers).map(|_| Server::start(protocol)).collect(),
            replicas,
            flags,
        )
    }

    pub fn of(servers: Vec<Server>, replicas: usize, flags: &[&str]) -> Self {
        let ring = RingFile::build(spec(&servers, replicas));
        Self::on(servers[0].protocol, servers, ring, replicas, flags)
    }

    /// In front of one server that the test runs itself.
    pub fn before(protocol: Protocol, address: &str, flags: &[String]) -> Self {
        let ring = RingFile::build(json!({"members": members([address.into()], 1)}));
        Self::on(
            protocol,
            Vec::new(),
            ring,
            1,
            &Vec::from_iter(flags.iter().map(String::as_str)),
        )
    }

    fn on(
        protocol: Protocol,
        servers: Vec<Server>,
        ring: RingFile,
        replicas: usize,
        flags: &[&str],
    ) -> Self {
        let listen = format!("--{}-listen=127.0.0.1:0", protocol.name());
        let mut flags = [flags, &[&listen]].concat();
        for default in [NO_TIMEOUT, "--threads=2"] {
            let name = default.split('=').next().unwrap_or_default();
            if !flags.iter().any(|flag| flag.starts_with(name)) {
                flags.push(default);
            }
        }
        let sidecar = ring.sidecar(&flags);
        Self {
            protocol,
            servers,
            ring,
            sidecar,
            replicas,
        }
    }

    pub fn address(&self) -> String {
        self.sidecar.address(self.protocol.name())
    }

    pub fn port(&self) -> String {
        self.address().replace("127.0.0.1:", "")
    }

    pub fn client(&self) -> Client {
        Client::connect(self.protocol, &self.address())
    }

    /// Makes the first `members` servers the ring, and starts any that are missing.
    pub fn scale_to(&mut self, members: usize) {
        while self.servers.len() < members {
            self.servers.push(Server::start(self.protocol));
        }
        self.ring
            .rebuild(spec(&self.servers[..members], self.replicas));
        self.ring.wait_for(&self.sidecar);
    }

    pub fn set_state(&self, member: usize, state: &str) {
        self.ring.set_state(&format!("m{member}"), state);
        self.ring.wait_for(&self.sidecar);
    }

    /// The servers that hold a key, the primary first.
    pub fn owners(&self, key: &str) -> Vec<usize> {
        let key = key.replace('{', "%7B").replace('}', "%7D");
        let found = get_json(&format!(
            "http://{}/v1/lookup?key={key}",
            self.sidecar.address("lookup")
        ));
        let index = |replica: &Value| replica["name"].as_str()?.strip_prefix('m')?.parse().ok();
        let replicas = found["replicas"].as_array().expect("replicas");
        replicas
            .iter()
            .map(|replica| index(replica).expect("a member's name"))
            .collect()
    }

    pub fn key_led_by(&self, member: usize) -> String {
        let mut keys = (0..1000).map(|index| format!("led:{index}"));
        keys.find(|key| self.owners(key)[0] == member)
            .expect("every member leads some key")
    }

    /// One of this proxy's series, by the rest of its name after `hashring_sidecar_cache_`.
    pub fn metric(&self, name: &str) -> f64 {
        self.series(name, "")
    }

    pub fn errors(&self, reason: &str) -> f64 {
        self.series("errors_total", &format!(r#",reason="{reason}""#))
    }

    fn series(&self, name: &str, more_labels: &str) -> f64 {
        let series = format!(
            r#"hashring_sidecar_cache_{name}{{protocol="{}"{more_labels}}}"#,
            self.protocol.name()
        );
        metric(&self.sidecar.address("admin"), &series).unwrap_or(0.0)
    }

    /// Waits until every server gives this reply to a request.
    #[track_caller]
    pub fn wait_for_everywhere(&self, request: &str, expected: &str) {
        for server in &self.servers {
            let mut client = server.client();
            eventually(&format!("{request} to give {expected:?}"), || {
                let reply = client.ask(request);
                if reply == expected {
                    Ok(())
                } else {
                    Err(reply)
                }
            });
        }
    }
}

fn spec(servers: &[Server], replicas: usize) -> Value {
    json!({
        "members": members(servers.iter().map(Server::address), replicas),
        "replicationFactor": replicas,
        "hashTag": "{}",
    })
}
