//! Header fields as an intermediary must treat them (RFC 9110, section 7.6).

use bytes::Bytes;
use http::header::{
    CONNECTION, Entry, HeaderMap, HeaderName, HeaderValue, PROXY_AUTHENTICATE, PROXY_AUTHORIZATION,
    TE, TRANSFER_ENCODING, UPGRADE,
};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use smallvec::SmallVec;

pub(super) static MEMBER: HeaderName = HeaderName::from_static("x-hashring-member");
pub(super) static REVISION: HeaderName = HeaderName::from_static("x-hashring-revision");
pub(super) static EPOCH: HeaderName = HeaderName::from_static("x-hashring-epoch");
pub(super) static REFUSED: HeaderName = HeaderName::from_static("x-hashring-refused");
pub(super) static ERROR: HeaderName = HeaderName::from_static("x-hashring-error");

/// What the fields that concern only one connection said.
#[derive(Default)]
pub(super) struct HopByHop {
    /// The protocols offered, or the one agreed.
    pub upgrade: Option<HeaderValue>,
    /// `Connection` names the upgrade, as it must.
    pub wants_upgrade: bool,
    pub accepts_trailers: bool,
    /// The body has a transfer coding other than chunked.
    pub unknown_coding: bool,
}

/// Removes the fields that concern only one connection.
pub(super) fn strip_hop_by_hop(headers: &mut HeaderMap) -> HopByHop {
    let mut found = HopByHop::default();
    let mut is_coded = false;
    let mut doomed = SmallVec::<[HeaderName; 4]>::new();
    // Most messages have one such field or none, so a scan is cheaper than a lookup for each.
    for (name, value) in headers.iter() {
        match *name {
            CONNECTION => {
                found.wants_upgrade |= has_token(value, "upgrade");
                let named =
                    tokens(value).filter(|token| !token.eq_ignore_ascii_case(b"keep-alive"));
                doomed.extend(named.filter_map(|token| HeaderName::from_bytes(token).ok()));
            }
            UPGRADE => {
                (found.upgrade).get_or_insert_with(|| join(headers.get_all(UPGRADE), b", "));
            }
            TE => found.accepts_trailers |= has_token(value, "trailers"),
            TRANSFER_ENCODING => {
                found.unknown_coding |= std::mem::replace(&mut is_coded, true)
                    || !value.as_bytes().eq_ignore_ascii_case(b"chunked")
            }
            PROXY_AUTHENTICATE | PROXY_AUTHORIZATION => {}
            _ if matches!(name.as_str(), "keep-alive" | "proxy-connection") => {}
            _ => continue,
        }
        doomed.push(name.clone());
    }
    for name in &doomed {
        headers.remove(name);
    }
    found
}

/// Asks for an upgrade on the next hop, or agrees to one.
pub(super) fn set_upgrade(headers: &mut HeaderMap, protocol: HeaderValue) {
    headers.insert(UPGRADE, protocol);
    append(headers, CONNECTION, HeaderValue::from_static("upgrade"));
}

/// The items of a comma-separated list.
pub(super) fn tokens(value: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    value
        .as_bytes()
        .split(|&byte| byte == b',')
        .map(<[u8]>::trim_ascii)
}

pub(super) fn has_token(value: &HeaderValue, wanted: &str) -> bool {
    tokens(value).any(|token| token.eq_ignore_ascii_case(wanted.as_bytes()))
}

/// Adds to a list, and leaves it on one line: many servers read only one.
pub(super) fn append(headers: &mut HeaderMap, name: HeaderName, item: HeaderValue) {
    match headers.entry(name) {
        Entry::Vacant(entry) => drop(entry.insert(item)),
        Entry::Occupied(mut entry) => {
            let list = join(entry.iter().chain([&item]), b", ");
            entry.insert(list);
        }
    }
}

pub(super) fn join<'a>(
    values: impl IntoIterator<Item = &'a HeaderValue>,
    separator: &[u8],
) -> HeaderValue {
    let parts: SmallVec<[&[u8]; 4]> = values.into_iter().map(HeaderValue::as_bytes).collect();
    HeaderValue::from_maybe_shared(Bytes::from(parts.join(separator)))
        .expect("valid values join to a valid value")
}

/// Any text, percent-encoded where it could be taken for syntax in a header or a metric's label.
pub(super) fn escaped(text: &str) -> HeaderValue {
    const SYNTAX: &AsciiSet = &CONTROLS.add(b'%').add(b'"').add(b'\\');
    let escaped = utf8_percent_encode(text, SYNTAX).to_string();
    // HTTP/2 forbids a space at either end of a value.
    let escaped = if escaped.trim() == escaped {
        escaped
    } else {
        escaped.replace(' ', "%20")
    };
    HeaderValue::try_from(escaped).expect("printable ASCII is a valid value")
}
