use bytes::BytesMut;
use fastrand::Rng;

use super::body::Decoder;
use super::*;
use crate::proxy::cache::testing::mangled;

const SAMPLES: &[&str] = &[
    "GET /a?b=\"<>\" HTTP/1.1\r\nhost: a\r\n\r\n",
    "POST http://a?b HTTP/1.0\r\nconnection: keep-alive\r\ncontent-length: 2\r\n\r\nhi",
    "PUT / HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n2;a=b\r\nhi\r\n0\r\n\r\n",
    "PUT / HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n1\r\n\n\r\n0\r\nx: 1\r\n\r\n",
];

/// Each whole request's target and body, up to the first that is malformed.
fn requests(stream: &[u8], read_size: usize) -> Vec<(Vec<u8>, Vec<u8>)> {
    let (mut input, mut searched, mut decoder) = (BytesMut::new(), 0, Decoder::Done);
    let (mut whole, mut current) = (Vec::new(), (Vec::new(), Vec::new()));
    for read in stream.chunks(read_size) {
        input.extend_from_slice(read);
        loop {
            let step = match decoder {
                Decoder::Done => head::take(&mut input, &mut searched).and_then(|head| {
                    let Some(head) = head else { return Ok(None) };
                    let request = head::request(&head)?.0;
                    (current.0, decoder) =
                        (request.target.to_vec(), Decoder::new(Some(request.body)));
                    Ok(Some(Frame::Data(Default::default())))
                }),
                _ => decoder.decode(&mut input),
            };
            match step {
                Ok(Some(Frame::Data(data) | Frame::Last(data))) => current.1.extend(data),
                Ok(Some(Frame::Trailers(_))) => {}
                Ok(None) => break,
                Err(_) => return whole,
            }
            if decoder == Decoder::Done {
                whole.push(std::mem::take(&mut current));
            }
        }
    }
    whole
}

#[test]
fn requests_end_at_the_same_bytes_however_they_arrive() {
    assert_eq!(
        requests(SAMPLES.concat().as_bytes(), 1).len(),
        SAMPLES.len()
    );
    let mut random = Rng::with_seed(1);
    for _ in 0..20_000 {
        let stream = mangled(&mut random, SAMPLES);
        let found = requests(&stream, stream.len().max(1));
        assert_eq!(
            requests(&stream, random.usize(1..9)),
            found,
            "{}",
            stream.escape_ascii()
        );
        assert!(
            found
                .iter()
                .flat_map(|(target, _)| target)
                .all(|&byte| byte > b' ')
        );
    }
}

#[test]
fn a_body_whose_end_is_in_doubt_is_refused() {
    let chunked = "transfer-encoding: chunked\r\n\r\n";
    for rest in [
        "content-length: +1\r\n\r\na",
        "content-length: 1, 2\r\n\r\naa",
        "content-length: 0x1\r\n\r\na",
        "content-length:\r\n\r\n",
        "content-length : 1\r\n\r\na",
        "x: a\r\n content-length: 1\r\n\r\na",
        "x: a\rcontent-length: 1\r\n\r\na",
        "transfer-encoding: identity\r\n\r\n",
        "transfer-encoding: chunked, gzip\r\n\r\n0\r\n\r\n",
        "transfer-encoding: \x0bchunked\r\n\r\n0\r\n\r\n",
        &format!("{chunked}1\na\r\n0\r\n\r\n"),
        &format!("{chunked}1;\ra\r\na\r\n0\r\n\r\n"),
        &format!("{chunked}1\r\na\n0\r\n\r\n"),
        &format!("{chunked}1\r\naXX0\r\n\r\n"),
        &format!("{chunked}\r\n\r\n"),
        &format!("{chunked}+1\r\na\r\n0\r\n\r\n"),
        &format!("{chunked} 1\r\na\r\n0\r\n\r\n"),
        &format!("{chunked}10000000000000001\r\na\r\n0\r\n\r\n"),
        &format!("{chunked}0\r\n\n"),
    ] {
        let request = format!("POST / HTTP/1.1\r\n{rest}{}", SAMPLES[0]);
        assert_eq!(requests(request.as_bytes(), 1000), [], "{rest:?}");
    }
}
