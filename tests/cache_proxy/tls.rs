//! TLS to real servers, and from real clients.

use std::io::Read;

use crate::client::Protocol;
use crate::failures::wait_for_write;
use crate::fleet::Fleet;
use crate::support::certificates::Certificates;
use crate::support::process::{Process, hashring, try_run};
use crate::support::tools::{in_checkout, program, python};
use crate::support::{eventually, free_port};

crate::for_both_protocols!(
    values_pass_through_mutual_tls_on_both_sides,
    a_failed_handshake_says_why_and_a_renewed_file_mends_it,
    a_member_without_tls_is_sent_nothing_in_plain_text,
);

const TO_MEMBERS: &str = "--member-tls --member-ca-file=@ca.crt --member-cert-file=@client.crt --member-key-file=@client.key";

/// It takes only TLS, from clients with a certificate.
fn server(protocol: Protocol, certificates: &Certificates) -> (Process, String) {
    let port = free_port();
    let (name, flags) = protocol.pick(
        ("memcached", format!("-l127.0.0.1 -p{port} -unobody -I16m -m256 -Z -o ssl_chain_cert=@server.crt,ssl_key=@server.key,ssl_ca_cert=@ca.crt,ssl_verify_mode=2")),
        ("redis-server", format!("--bind 127.0.0.1 --port 0 --dir @ --tls-port {port} --tls-cert-file @server.crt --tls-key-file @server.key --tls-ca-cert-file @ca.crt")),
    );
    let process = Process::serving(program(name).args(certificates.flags(&flags)), port);
    (process, format!("127.0.0.1:{port}"))
}

fn values_pass_through_mutual_tls_on_both_sides(protocol: Protocol) {
    let certificates = Certificates::new();
    let (_server, address) = server(protocol, &certificates);
    let flags = format!(
        "{TO_MEMBERS} --member-server-name={{member}}.cache.test --tls-cert-file=@server.crt --tls-key-file=@server.key --tls-client-ca-file=@ca.crt"
    );
    let fleet = Fleet::before(protocol, &address, &certificates.flags(&flags));
    let use_as = |name: &str| {
        let arguments = format!(
            "{} {} @ca.crt @{name}.crt @{name}.key",
            protocol.name(),
            fleet.port()
        );
        try_run(
            python()
                .arg(in_checkout("tests/cache_proxy/use_tls.py"))
                .args(certificates.flags(&arguments)),
            b"",
        )
    };
    assert_eq!(use_as("client"), Ok("done\n".into()));
    assert!(use_as("stranger").is_err());
    fleet.sidecar.wait_for_log(
        "the TLS handshake with 127.0.0.1 failed: invalid peer certificate: UnknownIssuer",
    );

    let mut plain = fleet.client();
    plain.send(protocol.set("a", "1"));
    assert!(!plain.rest().ends_with(b"\r\n"));

    // Either authority's clients are admitted once the file has both.
    let read = |name| std::fs::read_to_string(certificates.fill(name)).expect("an authority");
    std::fs::write(
        certificates.fill("@ca.crt"),
        read("@ca.crt") + &read("@other-ca.crt"),
    )
    .expect("it is ours");
    assert_eq!(
        eventually("the new authority", || use_as("stranger")),
        "done\n"
    );
}

fn a_failed_handshake_says_why_and_a_renewed_file_mends_it(protocol: Protocol) {
    let certificates = Certificates::new();
    let (_server, address) = server(protocol, &certificates);
    let fails = |flags: &str, why: &str| {
        let fleet = Fleet::before(protocol, &address, &certificates.flags(flags));
        let reply = fleet.client().set("a", "1");
        assert!(
            reply.contains("TLS to member m0 failed: ") && reply.contains(why),
            "{reply}"
        );
        assert_eq!(fleet.errors("tls"), 1.0);
        fleet
    };
    fails("--member-tls", "UnknownIssuer");
    fails(
        &format!("{TO_MEMBERS} --member-server-name=other.test"),
        "not valid for name \"other.test\"",
    );
    fails(
        "--member-tls --member-ca-file=@ca.crt",
        "CertificateRequired",
    );
    let fleet = fails(&TO_MEMBERS.replace("@client", "@stranger"), "UnknownCA");

    // Half of a renewal changes nothing.
    std::fs::copy(
        certificates.fill("@client.key"),
        certificates.fill("@stranger.key"),
    )
    .expect("it is ours");
    fleet
        .sidecar
        .wait_for_log("cannot reload the certificates for members");
    certificates.issue("stranger", "ca", "DNS:renewed.test");
    wait_for_write(protocol, &mut fleet.client(), "a", "1");
}

fn a_member_without_tls_is_sent_nothing_in_plain_text(protocol: Protocol) {
    let (certificates, member) = (
        Certificates::new(),
        std::net::TcpListener::bind("127.0.0.1:0").expect("a port"),
    );
    let address = member.local_addr().expect("an address").to_string();
    let fleet = Fleet::before(
        protocol,
        &address,
        &certificates.flags(&format!("{TO_MEMBERS} --cache-timeout=200ms")),
    );
    let reply = fleet.client().set("a", "secret");
    assert!(reply.contains("does the member speak TLS?"), "{reply}");
    for connection in member.incoming().take(3) {
        let mut received = Vec::new();
        connection
            .and_then(|mut it| it.read_to_end(&mut received))
            .expect("the sidecar hangs up");
        let record = usize::from(u16::from_be_bytes([received[3], received[4]]));
        assert_eq!(
            (received[0], received.len()),
            (0x16, 5 + record),
            "one handshake record"
        );
    }
}

#[test]
fn unusable_files_stop_the_sidecar_with_the_cause() {
    let certificates = Certificates::new();
    for (flags, cause) in [
        ("--member-ca-file=@ca.crt", "--member-tls"),
        (
            "--member-tls --member-ca-file=@absent",
            "absent: cannot open it",
        ),
        (
            "--member-tls --member-ca-file=@ca.key",
            "ca.key: holds no certificate in PEM",
        ),
        ("--member-tls --member-server-name=a:443", "with no port"),
        ("--tls-cert-file=@server.crt", "--tls-key-file"),
        (
            "--tls-cert-file=@server.crt --tls-key-file=@server.crt",
            "holds no unencrypted private key",
        ),
        (
            "--tls-cert-file=@server.crt --tls-key-file=@client.key",
            "server.crt with the key in",
        ),
    ] {
        let error = try_run(
            hashring()
                .args(["sidecar", "--ring-file=none"])
                .args(certificates.flags(flags)),
            b"",
        )
        .expect_err(flags);
        assert!(error.contains(cause), "{error}");
    }
}
