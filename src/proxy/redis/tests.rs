use std::task::{Context, Waker};

use bytes::BytesMut;
use fastrand::Rng;

use super::*;
use crate::net::Outbox;
use crate::proxy::cache::exchange::Outcome;
use crate::proxy::cache::failure::Failure;
use crate::proxy::cache::framing::{OutOfStep, Scanner};
use crate::proxy::cache::protocol::{HandshakeError, Protocol, Then};
use crate::proxy::cache::testing::{mangled, ring, router};

const REQUESTS: &[&str] = &[
    "*2\r\n$3\r\nGET\r\n$1\r\na\r\n",
    "*3\r\n$3\r\nset\r\n$0\r\n\r\n$4\r\n\r\n\r\n\r\n",
    "*0\r\n*-1\r\n\r\n",
    "mset a \"\\x00\\n\" 'b\\'' c\r\n",
    "mget a b c\n",
    "del a b\r\n",
    "multi\r\n",
    "exec\r\n",
    "hello 3 auth a b setname c\r\n",
    "script exists a b\r\n",
];
const REPLIES: &[&str] = &[
    "+OK\r\n",
    "-OOM full\r\n",
    ":1\r\n",
    "$4\r\n\r\n\r\n\r\n",
    "*2\r\n$-1\r\n*-1\r\n",
    "%1\r\n,1.5\r\n~2\r\n_\r\n#t\r\n",
    "|1\r\n+a\r\n(1\r\n=5\r\ntxt:a\r\n",
    "!3\r\nERR\r\n",
];

fn session() -> Session {
    Session::new(Default::default(), 1 << 20)
}

#[test]
fn parsing_is_the_same_however_the_bytes_arrive() {
    let mut random = Rng::with_seed(1);
    for samples in [REQUESTS, REPLIES].iter().cycle().take(10_000) {
        properties::check(&mangled(&mut random, samples), random.usize(1..9));
    }
}

#[test]
fn any_command_with_any_replies_renders_exactly_one_reply() {
    let (mut random, ring) = (Rng::with_seed(2), ring());
    let words = [
        "a", "b", "0", "1", "2", "-1", "*", "~", "store", "by", "streams", "group", "maxlen", "db",
        "load",
    ];
    for spec in table::COMMANDS.iter().cycle().take(20_000) {
        let arguments = (0..random.usize(..8)).map(|_| words[random.usize(..words.len())]);
        let command =
            encode::command(&[spec.name].into_iter().chain(arguments).collect::<Vec<_>>());
        let mut input = BytesMut::from(&[command, mangled(&mut random, REQUESTS)].concat()[..]);
        let mut session = session();
        while let Some(request) = session
            .next_request(&mut input, router(&ring))
            .filter(|request| request.then != Then::Close)
        {
            let outcome = |_| {
                REPLIES
                    .get(random.usize(..=REPLIES.len()))
                    .map(|&reply| reply.into())
                    .ok_or(Failure::NoMembers)
            };
            let outcomes: Vec<Outcome> = request.exchanges.iter().map(outcome).collect();
            let (mut output, mut written) = (Outbox::default(), Vec::new());
            session.render(request.reply, &outcomes, router(&ring), &mut output);
            let _ = output.poll_flush(&mut written, &mut Context::from_waker(Waker::noop()));
            assert_eq!(
                scan::elements(&written).next(),
                (request.then == Then::Next).then_some(&written[..]),
                "{}",
                spec.name
            );
        }
    }
}

#[test]
fn every_type_of_reply_ends_where_it_should() {
    let stream = REPLIES.concat();
    assert!(scan::elements(stream.as_bytes()).eq(REPLIES.iter().map(|reply| reply.as_bytes())));
    assert_eq!(
        ReplyScanner::new(1).scan(b">1\r\n+push\r\n"),
        Err(OutOfStep)
    );
}

#[test]
fn a_deeply_nested_reply_takes_no_stack() {
    let reply = "*1\r\n".repeat(500_000) + ":1\r\n";
    assert_eq!(
        scan::elements(reply.as_bytes()).next().map(<[u8]>::len),
        Some(reply.len())
    );
}

#[test]
fn every_command_is_found_in_any_case() {
    assert!(table::COMMANDS.is_sorted_by(|left, right| left.name < right.name));
    for spec in table::COMMANDS {
        assert_eq!(
            table::find(spec.name.to_uppercase().as_bytes()).map(|found| found.name),
            Some(spec.name)
        );
    }
    assert!(table::find(b"").is_none() && table::find(&[b'x'; 100]).is_none());
}

#[test]
fn an_error_in_the_handshake_is_reported_without_its_text() {
    let echo = b"-ERR unknown command 'AUTH', with args beginning with: 'secret'\r\n+PONG\r\n";
    assert_eq!(
        Session::check_handshake(echo),
        Err(HandshakeError::Other(
            "it answers the handshake with ERR".into()
        ))
    );
    assert_eq!(
        Session::check_handshake(b"+OK\r\n-NOAUTH no\r\n"),
        Err(HandshakeError::Credentials)
    );
    assert_eq!(Session::check_handshake(b"+OK\r\n+PONG\r\n"), Ok(()));
}
