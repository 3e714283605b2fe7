//! What must hold of the parsers on any bytes. The property tests and the fuzzer share this.

use bytes::BytesMut;

use super::encode;
use super::parse::{Malformed, Parser};
use super::scan::ReplyScanner;
use crate::proxy::cache::properties::scanning_ignores_read_sizes;

const MAX_SIZE: usize = 1024;

pub(crate) fn check(stream: &[u8], read_size: usize) {
    assert_eq!(
        commands(stream, read_size),
        commands(stream, stream.len().max(1))
    );
    // What is passed over ends where it would have if it had been kept.
    let (mut parser, mut input, mut skipped) = (Parser::default(), BytesMut::new(), 0);
    let whole = commands(stream, read_size);
    if whole.iter().all(Result::is_ok) {
        for read in stream.chunks(read_size) {
            input.extend_from_slice(read);
            skipped += std::iter::from_fn(|| parser.skip(&mut input).ok()?).count();
        }
        assert_eq!(skipped, whole.len());
    }
    for replies in [1, 3] {
        scanning_ignores_read_sizes(ReplyScanner::new(replies), stream, read_size);
    }
}

fn commands(stream: &[u8], read_size: usize) -> Vec<Result<Vec<u8>, Malformed>> {
    let (mut parser, mut input, mut commands) = (Parser::default(), BytesMut::new(), Vec::new());
    for read in stream.chunks(read_size) {
        input.extend_from_slice(read);
        while let Some(parsed) = parser.parse(&mut input, MAX_SIZE).transpose() {
            commands.push(parsed.map(|command| {
                // What is forwarded has the one spelling that no server could read otherwise.
                let canonical = encode::command(&command.arguments_from(0).collect::<Vec<_>>());
                assert!(command.len() > 0 && canonical.len() <= MAX_SIZE);
                assert_eq!(command.bytes, canonical);
                canonical
            }));
            if commands.last().is_some_and(Result::is_err) {
                return commands;
            }
        }
    }
    commands
}
