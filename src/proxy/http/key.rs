//! Finding a request's key.

use std::borrow::Cow;
use std::fmt;
use std::num::NonZeroUsize;
use std::str::FromStr;

use http::header::{COOKIE, HOST, HeaderName, HeaderValue};
use percent_encoding::percent_decode;
use smallvec::SmallVec;

use super::message::Request;

/// A copy, because it outlives changes to the request. It has no `Debug`, to keep it out of logs.
pub(super) struct Key(SmallVec<[u8; 64]>);

/// One `--http-key`.
#[derive(Clone, Debug)]
pub(super) enum Source {
    Header(HeaderName),
    Cookie(String),
    Query(String),
    Path,
    Segment(NonZeroUsize),
    ClientIp,
}

impl Key {
    /// The first value that is present and not empty.
    pub(super) fn find(
        sources: &[Source],
        request: &Request,
        client_ip: &HeaderValue,
    ) -> Option<Self> {
        let mut values = sources
            .iter()
            .filter_map(|source| source.read(request, client_ip));
        values
            .find(|value| !value.is_empty())
            .map(|value| Self(SmallVec::from_slice(&value)))
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.0
    }
}

impl Source {
    fn read<'a>(&self, request: &'a Request, client_ip: &'a HeaderValue) -> Option<Cow<'a, [u8]>> {
        let (
            Request {
                authority, headers, ..
            },
            (path, query),
        ) = (request, request.path_and_query());
        Some(match self {
            // HTTP/2 and absolute URIs carry the host in the target.
            Self::Header(name) => match authority {
                Some(authority) if name == HOST => authority.as_bytes().into(),
                _ => headers.get(name)?.as_bytes().into(),
            },
            Self::Cookie(name) => {
                let lines = headers.get_all(COOKIE).into_iter();
                let mut pairs = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
                pairs
                    .find_map(|pair| {
                        pair.trim_ascii()
                            .strip_prefix(name.as_bytes())?
                            .strip_prefix(b"=")
                    })?
                    .into()
            }
            Self::Query(name) => {
                let mut pairs = query.split(|&byte| byte == b'&').filter_map(|pair| {
                    let equals = memchr::memchr(b'=', pair)?;
                    Some((&pair[..equals], &pair[equals + 1..]))
                });
                form_decode(
                    pairs
                        .find(|(found, _)| form_decode(found) == name.as_bytes())?
                        .1,
                )
            }
            Self::Path => percent_decode(path).into(),
            Self::Segment(number) => {
                percent_decode(path.split(|&byte| byte == b'/').nth(number.get())?).into()
            }
            Self::ClientIp => client_ip.as_bytes().into(),
        })
    }
}

/// To bytes rather than text, as `/v1/lookup?key=` does, so that the two agree on every key.
fn form_decode(text: &[u8]) -> Cow<'_, [u8]> {
    if text.contains(&b'+') {
        let spaced: Vec<u8> = text
            .iter()
            .map(|&byte| if byte == b'+' { b' ' } else { byte })
            .collect();
        percent_decode(&spaced).collect()
    } else {
        percent_decode(text).into()
    }
}

impl FromStr for Source {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.split_once(':') {
            None if text == "path" => Ok(Self::Path),
            None if text == "client-ip" => Ok(Self::ClientIp),
            Some((kind @ ("header" | "cookie" | "query"), "")) => {
                Err(format!("the {kind} name is missing"))
            }
            Some(("header", name)) => name
                .parse()
                .map(Self::Header)
                .map_err(|_| format!("{name:?} is not a header name")),
            Some(("cookie", name)) if name.contains([';', '=', ' ']) => {
                Err(format!("{name:?} is not a cookie name"))
            }
            Some(("cookie", name)) => Ok(Self::Cookie(name.into())),
            Some(("query", name)) => Ok(Self::Query(name.into())),
            Some(("path", number)) => number
                .parse()
                .map(Self::Segment)
                .map_err(|_| "segments are numbered from 1: in /users/42, path:2 is 42".into()),
            _ => Err(
                "expected header:NAME, cookie:NAME, query:NAME, path, path:SEGMENT or client-ip"
                    .into(),
            ),
        }
    }
}

impl fmt::Display for Source {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Header(name) => write!(formatter, "header:{name}"),
            Self::Cookie(name) => write!(formatter, "cookie:{name}"),
            Self::Query(name) => write!(formatter, "query:{name}"),
            Self::Path => formatter.write_str("path"),
            Self::Segment(number) => write!(formatter, "path:{number}"),
            Self::ClientIp => formatter.write_str("client-ip"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(sources: &[&str], uri: &str, headers: &[(&str, &str)]) -> Option<Vec<u8>> {
        let sources: Vec<Source> = sources
            .iter()
            .map(|source| source.parse().unwrap())
            .collect();
        let field = |&(name, value): &(&str, &str)| (name.parse().unwrap(), value.parse().unwrap());
        let request = Request {
            method: http::Method::GET,
            target: uri.to_owned().into(),
            authority: uri
                .strip_prefix("http://")
                .map(|it| it.trim_end_matches('/').parse().unwrap()),
            version: http::Version::HTTP_11,
            headers: headers.iter().map(field).collect(),
            body: super::super::message::Body::None,
        };
        Key::find(&sources, &request, &HeaderValue::from_static("::1"))
            .map(|key| key.bytes().into())
    }

    #[test]
    fn a_name_matches_whole_and_not_as_a_prefix_or_suffix() {
        let cookies = [
            ("cookie", "xid=1; id2=2"),
            ("cookie", "a=id=3;id=4=4 ; id=5"),
        ];
        assert_eq!(key(&["cookie:id"], "/", &cookies).unwrap(), b"4=4");
        assert_eq!(
            key(&["query:id"], "/?xid=1&id2=2&id&id=3&id=4", &[]).unwrap(),
            b"3"
        );
    }

    #[test]
    fn escapes_are_decoded_to_bytes_and_plus_only_in_a_query() {
        assert_eq!(
            key(&["query:a[b]"], "/?a%5Bb%5D=x+y%2B%FF%zz", &[]).unwrap(),
            b"x y+\xff%zz"
        );
        assert_eq!(key(&["path"], "/a+b/%41?q=1", &[]).unwrap(), b"/a+b/A");
        assert_eq!(key(&["path:2"], "/users/a%2Fb/posts", &[]).unwrap(), b"a/b");
    }

    #[test]
    fn an_empty_or_absent_value_yields_to_the_next_source() {
        let sources = ["header:k", "query:k", "path:2", "path:9", "client-ip"];
        assert_eq!(key(&sources, "/a/?k=", &[("k", "")]).unwrap(), b"::1");
        assert_eq!(key(&sources[..4], "/a/?k=", &[("k", "")]), None);
    }

    #[test]
    fn the_host_is_found_wherever_the_protocol_puts_it() {
        assert_eq!(
            key(&["header:Host"], "/", &[("host", "a:1")]).unwrap(),
            b"a:1"
        );
        assert_eq!(key(&["header:Host"], "http://a:1/", &[]).unwrap(), b"a:1");
    }
}
