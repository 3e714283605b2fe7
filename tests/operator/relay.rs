//! A TCP relay to the API server that can go silent, as a dead load balancer does.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::harness::Cluster;

pub struct Relay {
    server: String,
    url: String,
    /// A connection passes data only while this is what it was when the connection was made.
    generation: Arc<AtomicUsize>,
}

impl Relay {
    pub fn to(cluster: &Cluster) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").expect("a loopback port");
        let url = format!(
            "https://{}",
            listener.local_addr().expect("a bound address")
        );
        let relay = Self {
            server: cluster.server().into(),
            url,
            generation: Arc::default(),
        };
        let (target, generation) = (
            relay.server.replace("https://", ""),
            relay.generation.clone(),
        );
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Ok(server) = TcpStream::connect(&target) else {
                    continue;
                };
                let clone = |stream: &TcpStream| stream.try_clone().expect("a socket clones");
                for (from, to) in [(clone(&client), clone(&server)), (server, client)] {
                    let generation = generation.clone();
                    std::thread::spawn(move || pump(from, to, &generation));
                }
            }
        });
        relay
    }

    /// A copy of a kubeconfig that goes through the relay.
    pub fn reroute(&self, kubeconfig: &Path) -> PathBuf {
        let copy = kubeconfig.with_extension("relayed");
        let text = std::fs::read_to_string(kubeconfig).expect("a kubeconfig");
        std::fs::write(&copy, text.replace(&self.server, &self.url)).expect("the copy is written");
        copy
    }

    /// The open connections stay open and carry nothing. New ones work.
    pub fn silence_open_connections(&self) {
        self.generation.fetch_add(1, Ordering::SeqCst);
    }
}

fn pump(mut from: TcpStream, mut to: TcpStream, generation: &AtomicUsize) {
    let born = generation.load(Ordering::SeqCst);
    let alive = || generation.load(Ordering::SeqCst) == born;
    let mut buffer = [0; 16 << 10];
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        if alive() && to.write_all(&buffer[..length]).is_err() {
            break;
        }
    }
    if alive() {
        let _ = to.shutdown(Shutdown::Both);
    }
}
