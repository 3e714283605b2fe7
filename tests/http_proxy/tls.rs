//! TLS from curl, and to nginx.

use serde_json::json;
use tempfile::TempDir;

use crate::fixtures::{Port, Rig};
use crate::real_peers::{curl, nginx_with};
use crate::support::certificates::Certificates;
use crate::support::eventually;
use crate::support::process::{Process, run, try_run};

const TO_MEMBERS: &str = "--member-tls --member-ca-file=@ca.crt --member-cert-file=@client.crt --member-key-file=@client.key";

/// It answers with what it knows of the handshake, and stores files under `/files`.
fn member(certificates: &Certificates, listen: &str) -> (Process, Port, TempDir) {
    let (port, folder) = (Port::reserve(), TempDir::new().expect("a folder"));
    let server = certificates.fill(&format!(
        "server {{ listen {} {listen}; ssl_protocols TLSv1.2 TLSv1.3; ssl_certificate @server.crt; ssl_certificate_key @server.key;
           ssl_client_certificate @ca.crt; ssl_verify_client optional;
           location / {{ return 200 '$server_protocol $ssl_server_name $ssl_client_s_dn'; }}
           location /files {{ root .; dav_methods PUT; create_full_put_path on; }} }}",
        port.address
    ));
    (nginx_with(&server, &port, &folder), port, folder)
}

#[test]
fn members_get_the_name_the_certificate_and_the_protocol_that_was_asked_for() {
    let certificates = Certificates::new();
    let (_nginx, port, _folder) = member(&certificates, "ssl http2");
    let flags = format!("{TO_MEMBERS} --member-server-name={{member}}.cache.test");
    let rig = Rig::before([port.address], 1, &certificates.fill(&flags));
    assert_eq!(rig.get("k").body, "HTTP/1.1 m0.cache.test CN=client");
    assert_eq!(
        rig.connect_http2().grpc("/", "k").end().reply().body,
        "HTTP/2.0 m0.cache.test CN=client"
    );

    let large = "x".repeat(3 << 20);
    assert_eq!(
        rig.connect()
            .send("PUT /files/a", "k", &large)
            .reply()
            .status,
        201
    );
    assert!(rig.connect().send("GET /files/a", "k", "").reply().body == large);
}

#[test]
fn a_failed_handshake_says_why_and_nothing_falls_back() {
    let certificates = Certificates::new();
    let (_nginx, port, _folder) = member(&certificates, "ssl");
    let rig = Rig::before([port.address], 1, &certificates.fill(TO_MEMBERS));
    let refused = rig.connect_http2().grpc("/", "k").end().reply();
    assert!(
        refused.headers["grpc-message"].contains("m0 does not offer HTTP/2"),
        "{refused:?}"
    );
    assert_eq!(rig.get("k").status, 200);

    let rig = Rig::before(
        [port.address],
        1,
        &certificates.fill("--member-tls --member-ca-file=@other-ca.crt"),
    );
    // The first finds out, and the second is told.
    for _ in 0..2 {
        rig.get("k").assert_refused(
            503,
            "no_member",
            "the TLS handshake failed: invalid peer certificate: UnknownIssuer",
        );
    }
    std::fs::copy(
        certificates.fill("@ca.crt"),
        certificates.fill("@other-ca.crt"),
    )
    .unwrap();
    rig.expect_metric(r#"member_ejected{member="m0"}"#, 0);
    assert_eq!(rig.get("k").status, 200);

    let plain = Rig::start(1, 1, &certificates.fill(TO_MEMBERS));
    plain
        .get("k")
        .assert_refused(503, "no_member", "the TLS handshake failed");
    assert_eq!(plain.requests(), [0]);
}

#[test]
fn a_listener_negotiates_the_protocol_and_takes_a_renewed_certificate() {
    let certificates = Certificates::new();
    let rig = Rig::start(
        1,
        1,
        &certificates.fill("--tls-cert-file=@server.crt --tls-key-file=@server.key"),
    );
    let fetch = |protocol, authority: &str| {
        let mut command = curl(protocol);
        command.args([
            "--cacert",
            &certificates.fill(authority),
            &format!("https://{}/", rig.address),
        ]);
        command
    };
    for (protocol, via) in [("--http1.1", "1.1 hashring"), ("--http2", "2 hashring")] {
        let seen: serde_json::Value =
            serde_json::from_str(&run(&mut fetch(protocol, "@ca.crt"))).unwrap();
        let headers = ["via", "x-forwarded-proto", "forwarded"].map(|name| &seen["headers"][name]);
        assert_eq!(
            json!(headers),
            json!([via, "https", "for=127.0.0.1;proto=https"])
        );
    }
    assert!(!rig.connect().send("GET /", "k", "").rest().contains("HTTP"));
    assert_eq!(rig.requests(), [2]);

    certificates.issue("server", "other-ca", "IP:127.0.0.1");
    eventually("the new certificate", || {
        try_run(&mut fetch("--http2", "@other-ca.crt"), b"")
    });
}
