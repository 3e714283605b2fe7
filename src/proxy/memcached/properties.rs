//! What must hold of the parsers on any bytes. The property tests and the fuzzer share this.

use super::parse::{Command, MAX_KEY, Parser, Room};
use super::scan::ReplyScanner;
use crate::proxy::cache::properties::scanning_ignores_read_sizes;

const MAX_VALUE: usize = 64;

pub(crate) fn check(stream: &[u8], read_size: usize) {
    assert_eq!(
        commands(stream, read_size),
        commands(stream, stream.len().max(1))
    );
    for has_sentinel in [false, true] {
        scanning_ignores_read_sizes(ReplyScanner::new(has_sentinel), stream, read_size);
    }
}

fn commands(stream: &[u8], read_size: usize) -> Vec<String> {
    let (mut parser, mut commands) = (Parser::default(), Vec::new());
    let (mut consumed, mut received) = (0, 0);
    for read in stream.chunks(read_size) {
        received += read.len();
        loop {
            consumed += parser.take_unwanted(received - consumed);
            let Some(frame) = parser.parse(
                &stream[consumed..received],
                Room {
                    value: MAX_VALUE,
                    for_keys: |_, _| true,
                },
            ) else {
                break;
            };
            assert_harmless(&frame.command);
            commands.push(format!("{:?} {}", frame.command, frame.noreply));
            if matches!(frame.command, Command::Unframed(_) | Command::Binary { .. }) {
                return commands;
            }
            assert!(frame.length > 0);
            consumed += frame.length;
        }
    }
    commands
}

/// Nothing that is forwarded can end a line early, or silence the server.
fn assert_harmless(command: &Command) {
    let (words, keys) = match command {
        Command::Retrieve { head, keys } => (head, &keys[..]),
        Command::Update { words, data } | Command::Meta { words, data } => {
            assert!(data.len() <= MAX_VALUE + 2);
            (words, &words[1..2])
        }
        _ => return,
    };
    if matches!(command, Command::Update { .. }) {
        assert!(!words[2..].contains(&&b"noreply"[..]));
    }
    assert!(keys.iter().all(|key| key.len() <= MAX_KEY));
    for word in words.iter().chain(keys) {
        assert!(!word.is_empty() && !word.iter().any(|byte| b"\0\n ".contains(byte)));
    }
}
