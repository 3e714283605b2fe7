//! The meta commands. Their flags pass through untouched, so that a server's newer ones work.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::{GeneralPurpose, GeneralPurposeConfig};

use super::parse::{flags, reopen};
use super::reply::Reply;
use super::scan::{SENTINEL, SENTINEL_REPLY};
use super::{Message, Request, message};
use crate::proxy::cache::exchange::Access;
use crate::proxy::cache::route::Router;

/// As lenient as the server's decoder about a key's last digit.
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true),
);

pub(super) fn plan(words: &[&[u8]], data: &[u8], router: Router) -> Request {
    let has = |letters: &[u8]| flags(words).iter().any(|flag| letters.contains(&flag[0]));
    // An item has one owner, whichever way its key is spelled.
    let key = match has(b"b").then(|| BASE64.decode(words[1])) {
        None => Cow::Borrowed(words[1]),
        Some(Ok(decoded)) => Cow::Owned(decoded),
        Some(Err(_)) => return Request::invalid(Reply::Line("CLIENT_ERROR error decoding key")),
    };
    let access = match words[0] {
        b"mg" if has(b"NRT") => Access::Write,
        b"mg" | b"me" => Access::Read,
        _ if has(b"C") => Access::LeaderFirst(replay_compared),
        _ => Access::Write,
    };
    // Which replies `q` hides varies between versions, so the server is left to hide them.
    let quiet = has(b"q");
    let message = message(words, data, quiet);
    let miss = match words[0] {
        // A client that sets `N` waits to be told that it has won, which a miss would never do.
        b"mg" if has(b"N") => None,
        b"mg" if quiet => Some(Default::default()),
        b"mg" | b"me" => Some(message.bytes.clone()),
        _ => None,
    };
    Request::at(
        router,
        router.position(&key),
        access,
        message,
        Reply::Meta { quiet, miss },
    )
}

/// Each server numbers its own CAS tokens, so the others get the command without the comparison.
fn replay_compared(request: &Message, reply: &[u8]) -> Option<Message> {
    if !(reply.starts_with(b"HD") || reply.starts_with(b"VA ") || reply == SENTINEL_REPLY) {
        return None;
    }
    let (words, rest) = reopen(&request.bytes)?;
    let flags = flags(&words);
    let has = |letter| flags.iter().any(|flag| flag[0] == letter);
    // With `I` the leader may have stored the value as stale, which cannot be asked for directly.
    if words[0] == b"ms" && has(b'I') {
        let delete = [b"md", words[1], b"b"];
        return Some(message(
            &delete[..if has(b'b') { 3 } else { 2 }],
            &[],
            false,
        ));
    }
    let mut kept = words[..words.len() - flags.len()].to_vec();
    kept.extend(flags.iter().filter(|flag| !b"Cq".contains(&flag[0])));
    let data = if has(b'q') {
        rest.strip_suffix(SENTINEL)?
    } else {
        rest
    };
    Some(Message {
        value: request.value.clone(),
        ..message(&kept, data, false)
    })
}
