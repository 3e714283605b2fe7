//! What is passed on, what is not, and what is added.

use serde_json::{Value, json};

use crate::fixtures::{Backend, Connection, Port, Reply, Rig};

/// What a member sees of a request.
fn seen(rig: &Rig, request: &str) -> Value {
    rig.connect().write(request).reply().json()
}

/// What a client sees when a member answers with exactly these bytes.
fn relayed(request: &str, response: &str) -> (Reply, Connection, Rig) {
    let port = Port::reserve();
    let (listener, rig) = (port.listen(1), Rig::before([port.address], 1, ""));
    let mut client = rig.connect();
    client.write(request);
    let mut member = Connection::over(listener.accept().expect("the proxy dials").0);
    member.line();
    member.fields();
    member.write(response);
    drop(member);
    let reply = if request.starts_with("HEAD") {
        client.head()
    } else {
        client.reply()
    };
    (reply, client, rig)
}

const GET: &str = "GET / HTTP/1.1\r\nhost: a\r\n\r\n";

#[test]
fn a_request_loses_its_hop_by_hop_fields_and_gains_forwarding_ones() {
    let request = "PATCH /a%2Fb/../c?d=%20 HTTP/1.1\r\nHost: app:8\r\nConnection: keep-alive, X-One\r\n\
        Connection: x-two\r\nX-One: 1\r\nX-Two: 2\r\nKeep-Alive: timeout=5\r\nProxy-Connection: close\r\n\
        Proxy-Authorization: secret\r\nTE: gzip\r\nUpgrade: unasked\r\nX-Kept: 1\r\nX-Kept: 2\r\n\
        Content-Length: 2\r\n\r\nhi";
    let headers = json!({
        "host": "app:8", "x-kept": "1\n2", "content-length": "2", "via": "1.1 hashring",
        "forwarded": "for=127.0.0.1;proto=http", "x-forwarded-for": "127.0.0.1", "x-forwarded-proto": "http",
    });
    assert_eq!(
        seen(&Rig::start(1, 1, ""), request),
        json!({"method": "PATCH", "target": "/a%2Fb/../c?d=%20", "version": "HTTP/1.1", "headers": headers, "body": "hi"})
    );
}

#[test]
fn earlier_proxies_stay_in_the_forwarding_fields() {
    let request = "GET / HTTP/1.1\r\nhost: a\r\nvia: 2 edge\r\nforwarded: for=192.0.2.1\r\n\
        x-forwarded-for: 192.0.2.1\r\nx-forwarded-for: 192.0.2.2\r\nx-forwarded-proto: https\r\n\r\n";
    let expected = json!({
        "host": "a", "via": "2 edge, 1.1 hashring", "forwarded": "for=192.0.2.1, for=127.0.0.1;proto=http",
        "x-forwarded-for": "192.0.2.1, 192.0.2.2, 127.0.0.1", "x-forwarded-proto": "https",
    });
    assert_eq!(seen(&Rig::start(1, 1, ""), request)["headers"], expected);
}

#[test]
fn an_ipv6_client_is_quoted_in_forwarded() {
    let rig = Rig::start(1, 1, "");
    let sidecar = rig
        .ring
        .sidecar(&["--http-listen=[::1]:0", "--http-key=client-ip"]);
    let headers = &Connection::open(&sidecar.address("http")).get("").json()["headers"];
    assert_eq!(headers["forwarded"], r#"for="[::1]";proto=http"#);
    assert_eq!(headers["x-forwarded-for"], "::1");
}

#[test]
fn a_response_loses_its_hop_by_hop_fields_and_cannot_misname_its_member() {
    let response = "HTTP/1.1 418 Tea\r\nconnection: close, x-one\r\nx-one: 1\r\nkeep-alive: timeout=1\r\n\
        proxy-authenticate: Basic\r\nx-hashring-member: other\r\ndate: today\r\ncontent-length: 2\r\n\r\nhi";
    let (reply, ..) = relayed(GET, response);
    let expected = json!({"content-length": "2", "date": "today", "x-hashring-member": "m0", "x-hashring-revision": "1"});
    assert_eq!(
        (reply.status, json!(reply.headers), &reply.body[..]),
        (418, expected, "hi")
    );
}

#[test]
fn a_member_that_ends_its_body_by_closing_does_not_close_the_client() {
    let (reply, mut client, _rig) = relayed(GET, "HTTP/1.0 200 OK\r\n\r\nuntil the end");
    assert_eq!(reply.body, "until the end");
    assert_eq!(
        client
            .write("CONNECT a:1 HTTP/1.1\r\nhost: a\r\n\r\n")
            .reply()
            .status,
        501
    );
}

#[test]
fn a_response_to_head_keeps_its_length() {
    let (reply, ..) = relayed(
        "HEAD / HTTP/1.1\r\nhost: a\r\n\r\n",
        "HTTP/1.1 200 OK\r\ncontent-length: 42\r\n\r\n",
    );
    assert_eq!(reply.header("content-length"), Some("42"));
}

#[test]
fn a_response_that_cannot_be_relayed_gets_502() {
    for (response, words) in [
        ("+OK this is not HTTP\r\n", "m0 failed before it responded"),
        (
            "HTTP/1.1 101 Go\r\nconnection: upgrade\r\nupgrade: x\r\n\r\n",
            "m0 switched protocols",
        ),
        (
            "HTTP/1.1 200 OK\r\ntransfer-encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
            "m0 used a transfer coding",
        ),
    ] {
        relayed(GET, response)
            .0
            .assert_refused(502, "member_failed", words);
    }
}

#[test]
fn only_members_are_dialled_whatever_the_request_names() {
    let (rig, outsider) = (Rig::start(1, 1, ""), Backend::start());
    let outside = outsider.port.address.to_string();
    let by_host = seen(&rig, &format!("GET / HTTP/1.1\r\nhost: {outside}\r\n\r\n"));
    assert_eq!(by_host["headers"]["host"], outside);
    let by_uri = seen(
        &rig,
        &format!("GET http://user@{outside}/a?b HTTP/1.1\r\nhost: other\r\n\r\n"),
    );
    assert_eq!(
        (&by_uri["target"], &by_uri["headers"]["host"]),
        (&json!("/a?b"), &json!(outside))
    );
    let connect = format!("CONNECT {outside} HTTP/1.1\r\nhost: {outside}\r\n\r\n");
    rig.connect()
        .write(&connect)
        .reply()
        .assert_refused(501, "unsupported", "ring members only");
    assert_eq!((rig.requests(), outsider.accepted()), (vec![2], 0));
}

#[test]
fn unusual_targets_keep_their_meaning() {
    let rig = Rig::start(1, 1, "");
    for (line, target) in [
        ("OPTIONS *", "*"),
        ("GET http://a", "/"),
        ("GET http://a?b", "/?b"),
        ("GET //a/b", "//a/b"),
    ] {
        assert_eq!(
            rig.connect().send(line, "k", "").reply().json()["target"],
            target
        );
    }
}

#[test]
fn an_http_1_0_client_needs_no_host() {
    let rig = Rig::start(1, 1, "");
    let headers = &seen(&rig, "GET / HTTP/1.0\r\n\r\n")["headers"];
    assert_eq!(headers["host"], rig.backends[0].port.address.to_string());
    assert_eq!(headers["via"], "1.0 hashring");
}

#[test]
fn an_ambiguous_request_reaches_no_member() {
    let rig = Rig::start(1, 1, "");
    for (fields, status) in [
        ("", 400),
        ("host: a\r\nhost: b\r\n", 400),
        ("host: a b\r\n", 400),
        ("host: a/b\r\n", 400),
        (
            "host: a\r\ntransfer-encoding: chunked\r\ntransfer-encoding: chunked\r\n",
            501,
        ),
        ("host: a\r\ncontent-length: 1\r\ncontent-length: 2\r\n", 400),
        ("host: a\r\ntransfer-encoding: gzip, chunked\r\n", 501),
    ] {
        assert_eq!(
            rig.connect()
                .write(&format!("POST / HTTP/1.1\r\n{fields}\r\n"))
                .reply()
                .status,
            status,
            "{fields}"
        );
    }
    assert_eq!(rig.requests(), [0]);
}

#[test]
fn a_chunked_body_arrives_whole_and_framed_one_way_even_on_a_get() {
    let request = "GET / HTTP/1.1\r\nhost: a\r\ncontent-length: 1\r\ntransfer-encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n";
    let seen = seen(&Rig::start(1, 1, ""), request);
    assert_eq!(
        (&seen["body"], &seen["headers"]["content-length"]),
        (&json!("hi"), &Value::Null)
    );
}

#[test]
fn an_offer_to_upgrade_to_http2_is_not_passed_on() {
    let request = "GET / HTTP/1.1\r\nhost: a\r\nconnection: Upgrade, HTTP2-Settings\r\nupgrade: h2c\r\nhttp2-settings: AA\r\n\r\n";
    let headers = &seen(&Rig::start(1, 1, ""), request)["headers"];
    assert_eq!(headers["host"], "a");
    assert!(
        ["connection", "upgrade", "http2-settings"]
            .iter()
            .all(|name| headers[name].is_null()),
        "{headers}"
    );
}

#[test]
fn max_forwards_counts_down_and_stops_at_zero() {
    let rig = Rig::start(1, 1, "");
    let options = |left| {
        rig.connect()
            .write(&format!(
                "OPTIONS / HTTP/1.1\r\nhost: a\r\nmax-forwards: {left}\r\n\r\n"
            ))
            .reply()
    };
    assert_eq!(options(3).json()["headers"]["max-forwards"], "2");
    options(0).assert_refused(501, "unsupported", "Max-Forwards");
}

#[test]
fn a_ring_that_lists_the_proxy_itself_gets_508() {
    let rig = Rig::start(1, 1, "");
    rig.edit_member(0, "address", rig.address.clone().into());
    rig.get("k").assert_refused(508, "loop", "address");
}

#[test]
fn a_target_is_relayed_byte_for_byte_and_escaped_only_for_http2() {
    let (port, target) = (Port::reserve(), r#"/a<b>`?q="<é>"|{}"#);
    let (listener, rig) = (port.listen(1), Rig::before([port.address], 1, ""));
    let mut client = rig.connect();
    client.send(&format!("GET {target}"), "k", "");
    assert_eq!(
        Connection::over(listener.accept().unwrap().0).line(),
        format!("GET {target} HTTP/1.1")
    );

    let rig = Rig::start(1, 1, "--http-member-protocol=http2");
    let seen = rig
        .connect()
        .send(r#"GET /?q="<%41>""#, "k", "")
        .reply()
        .json();
    assert_eq!(seen["target"], "http://app/?q=%22%3C%41%3E%22");
}

#[test]
fn a_426_keeps_the_protocol_that_it_asks_for() {
    let (reply, mut client, _rig) = relayed(
        GET,
        "HTTP/1.1 426 Upgrade Required\r\nupgrade: websocket\r\nupgrade: irc\r\ncontent-length: 0\r\n\r\n",
    );
    assert_eq!(
        (reply.status, reply.header("upgrade")),
        (426, Some("websocket, irc"))
    );
    assert_eq!(
        client
            .write("CONNECT a:1 HTTP/1.1\r\nhost: a\r\n\r\n")
            .reply()
            .status,
        501
    );
}

#[test]
fn a_body_stays_a_body_even_if_connection_names_its_length() {
    let rig = Rig::start(1, 1, "");
    let request = format!(
        "POST / HTTP/1.1\r\nhost: a\r\nconnection: content-length\r\ncontent-length: {}\r\n\r\n{GET}",
        GET.len()
    );
    assert_eq!(seen(&rig, &request)["body"], GET);
    assert_eq!(rig.requests(), [1]);
}

#[test]
fn a_flag_reaches_another_port_of_the_members() {
    let (listed, second) = (Backend::start(), Backend::start());
    let rig = Rig::before(
        [listed.port.address],
        1,
        &format!("--http-member-port={}", second.port.address.port()),
    );
    assert_eq!(
        (rig.get("k").member(), listed.requests(), second.requests()),
        (0, 0, 1)
    );
}
