//! A request reaches its key's owner.

use serde_json::json;

use crate::fixtures::{Backend, Connection, Port, Rig, keys};
use crate::support::process::{Process, hashring};
use crate::support::rings::{RingFile, members};
use crate::support::wait_until;

#[test]
fn each_key_reaches_the_owner_that_the_lookup_api_names() {
    for algorithm in [
        "Balanced",
        "Classic",
        "Ketama",
        "Jump",
        "Rendezvous",
        "RedisSlots",
    ] {
        let backends: Vec<_> = (0..4).map(|_| Backend::start()).collect();
        let members = members(
            backends
                .iter()
                .map(|backend| backend.port.address.to_string()),
            1,
        );
        let ring = RingFile::build(json!({"members": members, "algorithm": algorithm}));
        let rig = Rig {
            backends,
            ..Rig::serving(ring, "")
        };
        let (mut client, mut expected) = (rig.connect(), vec![0; 4]);
        for key in keys().take(30) {
            let (reply, owner) = (client.get(&key), rig.replicas(&key)[0]);
            expected[owner] += 1;
            assert_eq!(
                (reply.member(), rig.requests()),
                (owner, expected.clone()),
                "{algorithm} {key}"
            );
            assert_eq!(reply.header("x-hashring-revision"), Some("1"));
        }
    }
}

#[test]
fn the_first_source_that_is_present_gives_the_key() {
    let sources = [
        "header:X-User",
        "cookie:id",
        "query:k",
        "path:2",
        "client-ip",
    ];
    let rig = Rig::start(
        5,
        1,
        &sources
            .map(|source| format!("--http-key={source} "))
            .concat(),
    );
    let others = (0..5).filter(|&member| member != rig.replicas("127.0.0.1")[0]);
    let [header, cookie, query, segment] = &others
        .map(|member| rig.key_led_by(member))
        .collect::<Vec<_>>()[..]
    else {
        panic!("four members are left")
    };
    for (target, user, id, key) in [
        (
            format!("/u/{segment}?k={query}"),
            &header[..],
            &cookie[..],
            &header[..],
        ),
        (format!("/u/{segment}?k={query}"), "", cookie, cookie),
        (format!("/u/{segment}?k={query}"), "", "", query),
        (format!("/u/{segment}?k="), "", "", segment),
        ("/u".into(), "", "", "127.0.0.1"),
    ] {
        let request = format!(
            "GET {target} HTTP/1.1\r\nhost: a\r\nx-user: {user}\r\ncookie: a=1; id={id}\r\n\r\n"
        );
        assert_eq!(
            rig.connect().write(&request).reply().member(),
            rig.replicas(key)[0],
            "{request}"
        );
    }
}

#[test]
fn requests_without_a_key_are_spread_over_the_members_that_are_up_and_staying() {
    let rig = Rig::start(5, 1, "--http-failover=none");
    rig.set_state(1, "Down");
    rig.edit_member(3, "leaving", true.into());
    let mut client = rig.connect();
    for _ in 0..15 {
        client.get("").member();
        client
            .write("GET / HTTP/1.1\r\nhost: a\r\n\r\n")
            .reply()
            .member();
    }
    assert_eq!(rig.requests(), [10, 0, 10, 0, 10]);
    assert_eq!(
        rig.get(&rig.key_led_by(3)).member(),
        3,
        "a leaver still serves its own keys"
    );
}

#[test]
fn a_required_key_that_is_missing_gets_400_and_names_where_to_put_it() {
    let rig = Rig::start(
        1,
        1,
        "--http-require-key --http-key=header:x-key --http-key=query:k",
    );
    rig.get("")
        .assert_refused(400, "no_key", "header:x-key, query:k");
    assert_eq!(rig.requests(), [0]);
    assert_eq!(rig.get("k").member(), 0);
    rig.expect_metric(r#"refusals_total{reason="no_key"}"#, 1);
    rig.expect_metric(r#"responses_total{code="4xx"}"#, 1);
    rig.expect_metric(r#"responses_total{code="2xx"}"#, 1);
}

#[test]
fn an_address_may_be_ipv4_ipv6_a_name_or_a_bare_host() {
    let backends = ["127.0.0.1", "::1", "127.0.0.1", "127.0.0.1"]
        .map(Port::reserve_on)
        .map(Backend::on);
    let [v4, v6, named, bare] = backends.each_ref().map(|backend| backend.port.address);
    let addresses = [
        v4.to_string(),
        v6.to_string(),
        format!("localhost:{}", named.port()),
        "127.0.0.1".into(),
    ];
    let ring = RingFile::build(json!({"members": members(addresses, 1)}));
    let rig = Rig::serving(ring, &format!("--http-default-port={}", bare.port()));
    for (member, backend) in backends.iter().enumerate() {
        assert_eq!(
            (
                rig.get(&rig.key_led_by(member)).member(),
                backend.requests()
            ),
            (member, 1)
        );
    }
}

#[test]
fn an_odd_member_name_stays_text_in_headers_and_metrics() {
    let backend = Backend::start();
    let member = json!({"name": "é \"a\"\\%", "address": backend.port.address.to_string()});
    let rig = Rig::serving(RingFile::build(json!({"members": [member]})), "");
    let escaped = "%C3%A9 %22a%22%5C%25";
    assert_eq!(rig.get("k").header("x-hashring-member"), Some(escaped));
    rig.expect_metric(
        &format!(r#"member_requests_total{{member="{escaped}"}}"#),
        1,
    );
}

#[test]
fn clients_share_a_connection_to_a_member_until_it_has_been_idle_too_long() {
    let rig = Rig::start(1, 1, "--threads=1 --http-pool-timeout=1h");
    keys()
        .take(20)
        .for_each(|key| assert_eq!(rig.get(&key).member(), 0));
    assert_eq!(rig.backends[0].accepted(), 1);

    let rig = Rig::start(1, 1, "--http-pool-timeout=50ms");
    rig.get("k").member();
    wait_until("the idle connection to close", || {
        rig.backends[0].open_connections() == 0
    });
}

#[test]
fn before_a_ring_has_loaded_the_answer_is_503() {
    let folder = tempfile::tempdir().unwrap();
    let flags = "sidecar --listen=127.0.0.1:0 --admin-listen=127.0.0.1:0 --http-listen=127.0.0.1:0 --http-key=path";
    let sidecar = Process::spawn(
        hashring()
            .args(flags.split(' '))
            .arg("--ring-file")
            .arg(folder.path().join("none")),
    );
    Connection::open(&sidecar.address("http"))
        .get("k")
        .assert_refused(503, "no_ring", "no ring has been loaded");
}
