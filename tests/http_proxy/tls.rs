//! TLS from curl, and to nginx.

use serde_json::json;
use tempfile::TempDir;

use crate::fixtures::{Port, Rig, keys};
use crate::real_peers::{curl, nginx_with};
use crate::support::certificates::Certificates;
use crate::support::eventually;
use crate::support::process::{Process, run, try_run};
use crate::support::tools::program;

const TO_MEMBERS: &str = "--member-tls --member-ca-file=@ca.crt --member-cert-file=@client.crt --member-key-file=@client.key";

/// It answers with what it knows of the handshake, and stores files under `/files`.
fn member(certificates: &Certificates, listen: &str) -> (Process, Port, TempDir) {
    member_trusting(certificates, listen, "ca")
}

fn member_trusting(
    certificates: &Certificates,
    listen: &str,
    authority: &str,
) -> (Process, Port, TempDir) {
    let (port, folder) = (Port::reserve(), TempDir::new().expect("a folder"));
    let server = certificates.fill(&format!(
        "server {{ listen {} {listen}; ssl_protocols TLSv1.2 TLSv1.3; ssl_certificate @server.crt; ssl_certificate_key @server.key;
           ssl_client_certificate @{authority}.crt; ssl_verify_client optional;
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

/// HAProxy refuses a client certificate in the handshake, where nginx answers with an error page.
fn strict_member(certificates: &Certificates, port: &Port, name: &str) -> Process {
    let read = |kind| std::fs::read_to_string(certificates.fill(&format!("@{name}.{kind}")));
    let pem = read("crt").expect("a certificate") + &read("key").expect("a key");
    let config = format!(
        "global\nnbthread 1\nmaxconn 99\nfrontend member\nmode http\ntimeout client 9s\nhttp-request return status 200
         bind {} ssl crt @member.pem ca-file @ca.crt verify required alpn h2,http/1.1 ssl-min-ver TLSv1.3\n",
        port.address
    );
    for (file, text) in [
        ("@member.pem", pem),
        ("@member.cfg", certificates.fill(&config)),
    ] {
        std::fs::write(certificates.fill(file), text).expect("it is ours");
    }
    let mut command = program("haproxy");
    Process::serving(
        command.args(certificates.flags("-db -f @member.cfg")),
        port.address.port(),
    )
}

#[test]
fn a_member_that_refuses_the_client_certificate_has_not_taken_the_request() {
    let (certificates, port) = (Certificates::new(), Port::reserve());
    let _haproxy = strict_member(&certificates, &port, "server");
    let flags = certificates.fill(&TO_MEMBERS.replace("@client", "@stranger"));
    let rigs = ["auto", "http2"].map(|protocol| {
        let rig = Rig::before(
            [port.address],
            1,
            &format!("{flags} --http-member-protocol={protocol}"),
        );
        eventually("a probe that is refused too", || {
            let reply = rig.connect().send("POST /", "k", "once").reply();
            reply.assert_refused(503, "no_member", "the TLS handshake failed");
            let log = rig.sidecar.log();
            log.contains("does the member accept the sidecar's client certificate?")
                .then_some(())
                .ok_or(log)
        });
        rig
    });

    let (_nginx, trusting, _folder) = member_trusting(&certificates, "ssl", "other-ca");
    let both = Rig::before([port.address, trusting.address], 2, &flags);
    for key in keys().take(20) {
        assert_eq!(
            both.connect().send("POST /", &key, "once").reply().member(),
            1
        );
    }

    certificates.issue("stranger", "ca", "DNS:renewed.test");
    for rig in rigs {
        rig.expect_metric(r#"member_ejected{member="m0"}"#, 0);
        assert_eq!(rig.get("k").status, 200);
    }
}

#[test]
fn an_ejected_member_is_described_by_its_latest_failure() {
    let (certificates, port) = (Certificates::new(), Port::reserve());
    let rig = Rig::before([port.address], 1, &certificates.fill(TO_MEMBERS));
    rig.get("k").assert_refused(503, "no_member", "refused");
    let _haproxy = strict_member(&certificates, &port, "ca");
    let cause = "the certificate is an authority's";
    rig.sidecar.wait_for_log(cause);
    for key in ["k", ""] {
        eventually("the new cause", || {
            let body = rig.get(key).body;
            body.contains(cause).then_some(()).ok_or(body)
        });
    }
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
    for (protocol, via) in [
        ("--http1.0", "1.0 hashring"),
        ("--http1.1", "1.1 hashring"),
        ("--http2", "2 hashring"),
    ] {
        let seen: serde_json::Value =
            serde_json::from_str(&run(&mut fetch(protocol, "@ca.crt"))).unwrap();
        let headers = ["via", "x-forwarded-proto", "forwarded"].map(|name| &seen["headers"][name]);
        assert_eq!(
            json!(headers),
            json!([via, "https", "for=127.0.0.1;proto=https"])
        );
    }
    assert!(!rig.connect().send("GET /", "k", "").rest().contains("HTTP"));
    assert_eq!(rig.requests(), [3]);

    certificates.issue("server", "other-ca", "IP:127.0.0.1");
    eventually("the new certificate", || {
        try_run(&mut fetch("--http2", "@other-ca.crt"), b"")
    });
}
