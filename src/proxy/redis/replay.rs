//! Writes whose effect is the server's choice, restated so that other replicas make the same one.

use std::ops::Range;

use super::parse::{Command, spans};
use super::scan::{ReplyScanner, contents, elements, text};
use super::{Message, encode, message};
use crate::proxy::cache::exchange::Replay;

pub(super) fn needed_for(name: &str, command: &Command) -> Option<Replay<ReplyScanner>> {
    match name {
        "spop" => Some(remove_popped),
        "xadd" if command.argument(stream_options(command).0).ends_with(b"*") => {
            Some(add_with_chosen_id)
        }
        _ => None,
    }
}

fn remove_popped(request: &Message, reply: &[u8]) -> Option<Message> {
    let popped = if matches!(reply.first()?, b'*' | b'~') {
        contents(reply)
    } else {
        reply
    };
    let members = elements(popped).try_fold(0, |count, it| text(it).map(|_| count + 1))?;
    let key = elements(contents(&request.bytes)).nth(1)?;
    let start = format!("*{}\r\n$4\r\nSREM\r\n", 2 + members);
    (members > 0).then(|| message([start.as_bytes(), key, popped].concat()))
}

fn add_with_chosen_id(request: &Message, reply: &[u8]) -> Option<Message> {
    let spans = spans(&request.bytes);
    let command = Command::new(request.bytes.clone(), &spans);
    let mut arguments: Vec<&[u8]> = command.arguments_from(0).collect();
    let (id, idempotence) = stream_options(&command);
    *arguments.get_mut(id)? = text(reply)?;
    // These options need the server to choose. An id that is there already is refused, to the same effect.
    arguments.drain(idempotence);
    Some(message(encode::command(&arguments)))
}

/// Where `XADD` has its id, after the options, and where it has `IDMP` or `IDMPAUTO` among them.
fn stream_options(command: &Command) -> (usize, Range<usize>) {
    let (mut index, mut idempotence) = (2, 0..0);
    loop {
        let says = |options: &[&str]| options.iter().any(|option| command.says(index, option));
        index += if says(&["nomkstream", "keepref", "delref", "acked"]) {
            1
        } else if says(&["maxlen", "minid", "limit"]) {
            2 + usize::from(matches!(command.argument(index + 1), b"=" | b"~"))
        } else if says(&["idmp", "idmpauto"]) {
            idempotence = index..index + 2 + usize::from(says(&["idmp"]));
            idempotence.len()
        } else {
            return (index, idempotence);
        };
    }
}
