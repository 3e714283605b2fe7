use fastrand::Rng;

use super::*;
use crate::proxy::cache::failure::Failure;
use crate::proxy::cache::framing::{OutOfStep, Scanner, Status};
use crate::proxy::cache::protocol::Then;
use crate::proxy::cache::testing::{mangled, ring, router};

const REQUESTS: &[&str] = &[
    "get a\r\n",
    "gets a b c a\n",
    "gat 10 a b\r\n",
    "set a 1 -1 5\r\nab\r\nc\r\n",
    "add b 0 0 0 noreply\r\n\r\n",
    "set a 0 0 70\r\n",
    "cas a 0 0 1 7 noreply\r\nx\r\n",
    "incr a 1 noreply\r\n",
    "delete a 0 noreply\r\n",
    "touch a 10\r\n",
    "ms YQ== 2 b q C5 I\r\nhi\r\n",
    "mg a v k Oxy\r\n",
    "ma a C1 q\r\n",
    "mn\r\n",
    "flush_all noreply\r\n",
];
const REPLIES: &[&str] = &[
    "VALUE a 0 5 9\r\nEND\r\n\r\n",
    "END\r\n",
    "VA 2 c1\r\nMN\r\n",
    "MN\r\n",
    "HD\r\n",
    "SERVER_ERROR x\r\n",
];

#[test]
fn parsing_is_the_same_however_the_bytes_arrive() {
    let mut random = Rng::with_seed(1);
    for samples in [REQUESTS, REPLIES].iter().cycle().take(10_000) {
        properties::check(&mangled(&mut random, samples), random.usize(1..9));
    }
}

#[test]
fn any_request_with_any_replies_renders_whole_lines() {
    let (mut random, ring) = (Rng::with_seed(2), ring());
    for _ in 0..5_000 {
        let mut input = BytesMut::from(&mangled(&mut random, REQUESTS)[..]);
        let mut session = Session::new(Arc::default(), 64);
        while let Some(request) = session
            .next_request(&mut input, router(&ring))
            .filter(|request| request.then != Then::Close)
        {
            let has_sentinel = matches!(request.reply, Reply::Meta { quiet: true, .. });
            let sentinel = if has_sentinel { "MN\r\n" } else { "" };
            let outcome = |_| {
                let reply = REPLIES.get(random.usize(..=REPLIES.len()));
                reply
                    .map(|reply| format!("{reply}{sentinel}").into())
                    .ok_or(Failure::NoMembers)
            };
            let outcomes: Vec<Outcome> = request.exchanges.iter().map(outcome).collect();
            let (mut output, mut written) = (Outbox::default(), Vec::new());
            request.reply.render(&outcomes, &mut output);
            let _ = output.poll_flush(
                &mut written,
                &mut std::task::Context::from_waker(std::task::Waker::noop()),
            );
            assert!(
                written.is_empty() || written.ends_with(b"\r\n"),
                "{}",
                written.escape_ascii()
            );
        }
    }
}

#[test]
fn a_reply_ends_after_its_values_and_not_inside_them() {
    let end = |has_sentinel, reply: &str| {
        let scanned =
            ReplyScanner::new(has_sentinel).scan(format!("{reply}STORED\r\n").as_bytes())?;
        assert_eq!(scanned.consumed, reply.len());
        Ok(scanned.status)
    };
    assert_eq!(
        end(false, "VALUE a 0 5 9\r\nEND\r\n\r\nEND\r\n"),
        Ok(Some(Status::Served))
    );
    assert_eq!(end(true, "VA 2\r\nMN\r\nMN\r\n"), Ok(Some(Status::Served)));
    assert_eq!(
        end(true, "SERVER_ERROR out of memory\r\nMN\r\n"),
        Ok(Some(Status::Declined))
    );
    assert_eq!(end(false, "ERROR\r\n"), Err(OutOfStep));
    assert_eq!(
        end(false, "VALUE a 0 18446744073709551615\r\n"),
        Err(OutOfStep)
    );
}

#[test]
fn no_part_of_a_long_gat_is_too_long_for_a_server() {
    let keys: Vec<String> = (0..200).map(|index| format!("{index:0250}")).collect();
    let mut input = BytesMut::from(format!("gats 100 {}\r\n", keys.join(" ")).as_str());
    let request = Session::new(Arc::default(), 64)
        .next_request(&mut input, router(&ring()))
        .unwrap();
    assert_eq!(request.positions.len(), 200);
    assert!(
        request
            .exchanges
            .iter()
            .all(|exchange| exchange.message_bytes() <= MAX_LINE)
    );
}
