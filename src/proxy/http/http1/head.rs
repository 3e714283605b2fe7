//! Reading and writing the head of an HTTP/1 message (RFC 9112).

use bytes::{Buf, Bytes, BytesMut};
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Version};

use crate::proxy::http::headers;
use crate::proxy::http::message::{
    Body, Broken, MAX_HEAD_BYTES, Request, Response, content_length,
};

const MAX_FIELDS: usize = 100;
/// Room for the fields that the proxy adds.
const ADDED_FIELDS: usize = 6;

/// Takes the lines up to an empty one off the input. `searched` saves reading any of them twice.
pub(super) fn take_lines(
    input: &mut BytesMut,
    searched: &mut usize,
) -> Result<Option<Bytes>, Broken> {
    let (from, mut start) = (*searched, *searched);
    for end in memchr::memchr_iter(b'\n', &input[from..]).map(|found| from + found + 1) {
        if end > MAX_HEAD_BYTES {
            break;
        }
        if matches!(input[start..end], [b'\n'] | [b'\r', b'\n']) {
            *searched = 0;
            return Ok(Some(input.split_to(end).freeze()));
        }
        start = end;
    }
    *searched = start;
    if input.len() > MAX_HEAD_BYTES {
        Err(Broken::HeadTooLarge)
    } else {
        Ok(None)
    }
}

/// Like [`take_lines`], but it does not wait for the rest of what cannot be HTTP.
pub(super) fn take(input: &mut BytesMut, searched: &mut usize) -> Result<Option<Bytes>, Broken> {
    while matches!(input.first(), Some(b'\r' | b'\n')) {
        input.advance(1);
    }
    let is_new = *searched == 0;
    let head = take_lines(input, searched)?;
    let has_bad_line = || {
        is_new && *searched > 0 && memchr::memmem::find(&input[..*searched], b"HTTP/1.").is_none()
    };
    if head.is_none()
        && (input.first().is_some_and(|byte| !byte.is_ascii_graphic()) || has_bad_line())
    {
        return Err(NOT_HTTP);
    }
    Ok(head)
}

const NOT_HTTP: Broken = Broken::Malformed("it is not HTTP/1.1");

/// The three parts of the first line, and the fields.
fn split(head: &Bytes) -> Result<([&[u8]; 3], HeaderMap), Broken> {
    let end = memchr::memchr(b'\n', head).ok_or(NOT_HTTP)?;
    let line = head[..end].strip_suffix(b"\r").unwrap_or(&head[..end]);
    if line
        .iter()
        .any(|&byte| byte.is_ascii_control() && byte != b'\t')
    {
        return Err(NOT_HTTP);
    }
    let mut parts = line.splitn(3, |&byte| byte == b' ');
    Ok((
        std::array::from_fn(|_| parts.next().unwrap_or_default()),
        fields(head, end + 1)?,
    ))
}

pub(super) fn fields(lines: &Bytes, start: usize) -> Result<HeaderMap, Broken> {
    const INVALID: Broken = Broken::Malformed("it has an invalid field");
    let mut found = [httparse::EMPTY_HEADER; MAX_FIELDS];
    let found = match httparse::parse_headers(&lines[start..], &mut found) {
        Ok(httparse::Status::Complete((_, found))) => found,
        Err(httparse::Error::TooManyHeaders) => return Err(Broken::HeadTooLarge),
        _ => return Err(INVALID),
    };
    let mut headers = HeaderMap::with_capacity(found.len() + ADDED_FIELDS);
    for field in found {
        let name = HeaderName::from_bytes(field.name.as_bytes()).map_err(|_| INVALID)?;
        let value = HeaderValue::from_maybe_shared(lines.slice_ref(field.value));
        headers
            .try_append(name, value.map_err(|_| INVALID)?)
            .map_err(|_| Broken::HeadTooLarge)?;
    }
    Ok(headers)
}

fn version(text: &[u8]) -> Result<Version, Broken> {
    match text {
        b"HTTP/1.1" => Ok(Version::HTTP_11),
        b"HTTP/1.0" => Ok(Version::HTTP_10),
        _ => Err(NOT_HTTP),
    }
}

/// How a head says that its body ends, and whether another message may follow it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Framing {
    pub body: Option<Body>,
    pub keeps_alive: bool,
}

fn framing(version: Version, fields: &mut HeaderMap) -> Result<Framing, Broken> {
    let says = |token| {
        fields
            .get_all(http::header::CONNECTION)
            .iter()
            .any(|it| headers::has_token(it, token))
    };
    let keeps_alive = !says("close") && (version == Version::HTTP_11 || says("keep-alive"));
    let Some(codings) = fields.get_all(TRANSFER_ENCODING).iter().next_back() else {
        let body = content_length(fields)?.map(|length| {
            if length == 0 {
                Body::None
            } else {
                Body::Sized(length)
            }
        });
        return Ok(Framing { body, keeps_alive });
    };
    let last = headers::tokens(codings).last();
    if version == Version::HTTP_10 || !last.is_some_and(|it| it.eq_ignore_ascii_case(b"chunked")) {
        return Err(Broken::Malformed(
            "its body has a transfer coding, and is not chunked",
        ));
    }
    // Whatever sent both may have gone by the other, so nothing that follows is trusted.
    let had_length = fields.remove(CONTENT_LENGTH).is_some();
    Ok(Framing {
        body: Some(Body::Unsized),
        keeps_alive: keeps_alive && !had_length,
    })
}

pub(super) fn request(head: &Bytes) -> Result<(Request, Framing), Broken> {
    let ([method, target, protocol], mut headers) = split(head)?;
    let (method, version) = (
        Method::from_bytes(method).map_err(|_| NOT_HTTP)?,
        version(protocol)?,
    );
    let target = &target[..memchr::memchr(b'#', target).unwrap_or(target.len())];
    let (authority, target) = match target {
        _ if target.contains(&b'\t') => return Err(NOT_HTTP),
        [b'/', ..] | b"*" => (None, head.slice_ref(target)),
        _ if method == Method::CONNECT => (None, Bytes::new()),
        _ => absolute(target).ok_or(Broken::Malformed("its target is neither a path nor a URI"))?,
    };
    let framing = framing(version, &mut headers)?;
    let body = framing.body.unwrap_or(Body::None);
    Ok((
        Request {
            method,
            target,
            authority,
            version,
            headers,
            body,
        },
        framing,
    ))
}

fn absolute(uri: &[u8]) -> Option<(Option<HeaderValue>, Bytes)> {
    let scheme = memchr::memmem::find(uri, b"://")?;
    let rest = uri[..scheme]
        .iter()
        .all(u8::is_ascii_alphabetic)
        .then_some(&uri[scheme + 3..])?;
    let (authority, target) =
        rest.split_at(memchr::memchr2(b'/', b'?', rest).unwrap_or(rest.len()));
    let root: &[u8] = if target.starts_with(b"/") { b"" } else { b"/" };
    Some((
        Some(HeaderValue::from_bytes(authority).ok()?),
        [root, target].concat().into(),
    ))
}

pub(super) fn response(head: &Bytes, is_to_head: bool) -> Result<(Response, Framing), Broken> {
    let ([protocol, status, reason], mut headers) = split(head)?;
    let status = StatusCode::from_bytes(status).map_err(|_| NOT_HTTP)?;
    let mut framing = framing(version(protocol)?, &mut headers)?;
    if is_to_head || has_no_body(status) {
        framing.body = Some(Body::None);
    }
    framing.keeps_alive &= framing.body.is_some() && status != StatusCode::SWITCHING_PROTOCOLS;
    let is_usual = status
        .canonical_reason()
        .is_some_and(|usual| usual.as_bytes() == reason);
    let reason = if is_usual {
        Bytes::new()
    } else {
        head.slice_ref(reason)
    };
    let body = framing.body.unwrap_or(Body::Unsized);
    Ok((
        Response {
            status,
            reason,
            headers,
            body,
        },
        framing,
    ))
}

pub(super) fn has_no_body(status: StatusCode) -> bool {
    status.is_informational() || matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
}

pub(super) fn put(pieces: &[&[u8]], output: &mut Vec<u8>) {
    pieces
        .iter()
        .for_each(|piece| output.extend_from_slice(piece));
}

/// All but `Content-Length`, which is the framing's. It says whether there was one.
pub(super) fn put_fields(headers: &HeaderMap, output: &mut Vec<u8>) -> bool {
    let mut had_length = false;
    for (name, value) in headers {
        if name == CONTENT_LENGTH {
            had_length = true;
        } else {
            put(&[name.as_ref(), b": ", value.as_bytes(), b"\r\n"], output);
        }
    }
    had_length
}

pub(super) fn put_length(length: u64, output: &mut Vec<u8>) {
    put(
        &[
            b"content-length: ",
            itoa::Buffer::new().format(length).as_bytes(),
            b"\r\n",
        ],
        output,
    );
}
