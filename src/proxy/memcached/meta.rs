//! The meta commands. Their flags pass through untouched, so that a server's newer ones work.

use base64::Engine;
use base64::engine::{GeneralPurpose, GeneralPurposeConfig};

use super::parse::{Words, flags, reopen};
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
    let decoded = has(b"b").then(|| decode(words[1])).flatten();
    let key = decoded.as_deref().unwrap_or(words[1]);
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
        router.position(key),
        access,
        message,
        Reply::Meta { quiet, miss },
    )
}

/// The command that deletes what a `set` or an `ms` would store.
pub(super) fn deletion<'a>(words: &[&'a [u8]]) -> Words<'a> {
    let is_encoded = words[0] == b"ms" && flags(words).iter().any(|flag| flag[0] == b'b');
    Words::from_slice(&[b"md", words[1], b"b"][..2 + usize::from(is_encoded)])
}

/// The server passes over what is not base64, and itself refuses a key that it cannot decode.
fn decode(key: &[u8]) -> Option<Vec<u8>> {
    let mut digits = key.to_vec();
    digits.retain(|byte| byte.is_ascii_alphanumeric() || b"+/=".contains(byte));
    BASE64.decode(digits).ok()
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
        return Some(message(&deletion(&words), &[], false));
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
