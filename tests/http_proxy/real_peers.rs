//! Other people's clients and servers: curl, nginx, gRPC and WebSockets.

use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::fixtures::{Port, Rig};
use crate::support::process::{Process, run, try_run};
use crate::support::tools::{in_checkout, program, python};

/// nginx on each port, storing and serving files in a folder of that port's own.
fn nginx(ports: &[Port], folder: &TempDir) -> Process {
    let server = |(index, port): (usize, &Port)| {
        format!(
            "server {{ listen {}; root m{index}; dav_methods PUT; create_full_put_path on; }}",
            port.address
        )
    };
    let servers: String = ports.iter().enumerate().map(server).collect();
    nginx_with(&servers, &ports[ports.len() - 1], folder)
}

pub fn nginx_with(servers: &str, port: &Port, folder: &TempDir) -> Process {
    let scratch = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path tmp;"));
    let config = format!(
        "daemon off; master_process off; pid pid; events {{}}
         http {{ access_log off; client_max_body_size 0; keepalive_requests 2; {} {servers} }}",
        scratch.concat()
    );
    std::fs::write(folder.path().join("nginx.conf"), config).expect("the configuration is written");
    let mut command = program("nginx");
    command
        .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
        .arg(folder.path());
    Process::serving(&mut command, port.address.port())
}

pub fn curl(protocol: &str) -> Command {
    let mut command = program("curl");
    command.args([
        "--disable",
        "--silent",
        "--show-error",
        "--fail",
        "--noproxy",
        "*",
        "--max-time",
        "90",
        protocol,
    ]);
    command
}

fn script(name: &str) -> Command {
    let mut command = python();
    command.arg(in_checkout("tests/http_proxy/peers").join(name));
    command
}

/// Two members run by a script, with a sidecar in front.
fn scripted(name: &str, flags: &str) -> (Rig, [Process; 2], [Port; 2]) {
    let ports = [Port::reserve(), Port::reserve()];
    let servers = [0, 1].map(|index| {
        let port = ports[index].address.port();
        Process::serving(
            script(name).args(["serve", &format!("m{index}"), &port.to_string()]),
            port,
        )
    });
    (
        Rig::before(ports.iter().map(|port| port.address), 1, flags),
        servers,
        ports,
    )
}

fn report(name: &str, rig: &Rig, keys: &[String]) -> Value {
    serde_json::from_str(&run(script(name).args(["call", &rig.address]).args(keys)))
        .expect("a report in JSON")
}

#[test]
fn curl_stores_a_file_on_its_owner_in_nginx_and_reads_it_back() {
    let (ports, folder) = ([(); 3].map(|()| Port::reserve()), TempDir::new().unwrap());
    let _nginx = nginx(&ports, &folder);
    let rig = Rig::before(ports.iter().map(|port| port.address), 1, "--http-key=path");
    let mut random = fastrand::Rng::with_seed(1);
    let content: String = (0..3_000_000).map(|_| random.alphanumeric()).collect();
    let source = folder.path().join("source");
    std::fs::write(&source, &content).unwrap();

    for protocol in [
        "--http1.0",
        "--http1.1",
        "--http2",
        "--http2-prior-knowledge",
    ] {
        let path = format!("/files/{protocol}");
        let url = format!("http://{}{path}", rig.address);
        run(curl(protocol).arg("--upload-file").arg(&source).arg(&url));
        let stored = folder
            .path()
            .join(format!("m{}{path}", rig.replicas(&path)[0]));
        assert!(
            std::fs::read_to_string(stored).unwrap() == content,
            "{protocol}"
        );
        assert!(run(curl(protocol).arg(&url)) == content, "{protocol}");
        assert_eq!(
            run(curl(protocol).args(["--range", "5-9", &url])),
            content[5..10]
        );
        assert!(
            run(curl(protocol).args(["--head", &url])).contains("content-length: 3000000"),
            "{protocol}"
        );
        assert!(
            try_run(curl(protocol).arg(format!("{url}-absent")), b"")
                .unwrap_err()
                .contains("404")
        );
    }
    rig.expect_metric("retries_total", 0);
}

#[test]
fn grpc_calls_on_one_channel_reach_their_own_owners_with_streams_and_trailers() {
    let (rig, _servers, _ports) = scripted("grpc_peer.py", "--http-require-key");
    let keys = [0, 1].map(|member| rig.key_led_by(member));
    let served = |name: &str| {
        json!({
            "unary": format!("{name}:hi"), "header": name, "trailer": name, "large": true,
            "chat": [format!("{name}:one"), format!("{name}:two")], "error": ["NOT_FOUND", "no such thing"],
            "cancellation_seen": true,
        })
    };
    let keyless =
        json!({"refused": ["INVALID_ARGUMENT", "the request has no key; looked in header:x-key"]});
    let all = [keys[0].clone(), keys[1].clone(), String::new()];
    assert_eq!(
        report("grpc_peer.py", &rig, &all),
        json!([served("m0"), served("m1"), keyless])
    );
    rig.expect_metric("requests_in_flight", 0);

    rig.set_state(0, "Down");
    let down = json!([{"refused": ["UNAVAILABLE", "m0 is down; the key has no other replica"]}]);
    assert_eq!(report("grpc_peer.py", &rig, &keys[..1]), down);
}

#[test]
fn a_websocket_reaches_its_owner_and_carries_messages_and_the_close() {
    let (rig, _servers, _ports) = scripted(
        "websocket_peer.py",
        "--http-key=query:room --http-member-protocol=http2",
    );
    let keys = [0, 1].map(|member| rig.key_led_by(member));
    let served =
        |name| json!({"greeting": name, "header": name, "large": true, "close": [4000, "bye"]});
    assert_eq!(
        report("websocket_peer.py", &rig, &keys),
        json!([served("m0"), served("m1")])
    );
    rig.expect_metric("requests_in_flight", 0);
    rig.expect_metric("connections", 0);
}
