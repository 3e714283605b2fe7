//! Writes whose effect is the server's choice, restated so that other replicas make the same one.

use super::parse::{Command, Parser};
use super::scan::{ReplyScanner, contents, elements};
use super::{Message, encode, message};
use crate::proxy::cache::exchange::Replay;

pub(super) fn needed_for(name: &str, command: &Command) -> Option<Replay<ReplyScanner>> {
    match name {
        "spop" => Some(remove_popped),
        "xadd" if command.argument(stream_id_index(command)) == b"*" => Some(add_with_chosen_id),
        _ => None,
    }
}

fn remove_popped(request: &[u8], reply: &[u8]) -> Option<Message> {
    let popped = if matches!(reply.first()?, b'*' | b'~') {
        contents(reply)
    } else {
        reply
    };
    let members = elements(popped)
        .map(bulk_string)
        .collect::<Option<Vec<_>>>()?;
    let key = bulk_string(elements(contents(request)).nth(1)?)?;
    (!members.is_empty()).then(|| {
        message(encode::command(
            &[&[&b"SREM"[..], key][..], &members].concat(),
        ))
    })
}

fn add_with_chosen_id(request: &[u8], reply: &[u8]) -> Option<Message> {
    let mut parser = Parser::default();
    let command = parser.parse(&mut request.into(), usize::MAX).ok()??;
    let mut arguments: Vec<&[u8]> = command.arguments_from(0).collect();
    *arguments.get_mut(stream_id_index(&command))? = bulk_string(reply)?;
    Some(message(encode::command(&arguments)))
}

/// In `XADD key [NOMKSTREAM] [MAXLEN|MINID [=|~] threshold [LIMIT count]] id ...`.
fn stream_id_index(command: &Command) -> usize {
    let mut index = 2;
    loop {
        let says = |options: &[&str]| options.iter().any(|option| command.says(index, option));
        index += if says(&["nomkstream", "keepref", "delref", "acked"]) {
            1
        } else if says(&["maxlen", "minid", "limit"]) {
            2 + usize::from(matches!(command.argument(index + 1), b"=" | b"~"))
        } else {
            return index;
        };
    }
}

/// `None` for a null, or any other type.
fn bulk_string(element: &[u8]) -> Option<&[u8]> {
    contents(element.strip_prefix(b"$")?).strip_suffix(b"\r\n")
}
